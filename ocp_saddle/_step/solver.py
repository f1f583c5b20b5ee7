"""Solves the linear systems of the steps, and walks down the plan's ladder when a route fails."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, Scope, total
from .._base.fields import ActiveSet, Fields
from .._pde.failures import InnerFailure, numerical_failures
from .._plan.choose import BlockOrder, StepPlan
from .._plan.routes import Budget, Inverses, Ladder, Route, Solver, iterations_with_factors
from .._problem.derivatives import Linearisation
from .._problem.scales import Scales
from .blocks import Damping, StepBlocks
from .methods.coupled import Coupled
from .methods.direct import Direct
from .methods.method import StepMethod
from .methods.minres import Minres
from .methods.nested import Nested
from .methods.on_control import OnControl
from .methods.signed import Signed
from .orders.orders import Replacements
from .schur.pair import Hierarchy
from .system import Context, StepSystem

_METHODS: dict[Solver, type[StepMethod]] = {
    Solver.MINRES: Minres,
    Solver.DIAGONAL: Minres,
    Solver.SIGNED: Signed,
    Solver.COUPLED: Coupled,
    Solver.CONTROL: OnControl,
    Solver.DIRECT: Direct,
}


class _Step(NamedTuple):
    derivatives: Linearisation
    scales: Scales
    damping: Damping
    active: ActiveSet


class StepSolver(Scope):
    """`prepare` sets up the matrix of a step, and `solve` may then be called repeatedly."""

    def __init__(
        self, plan: StepPlan, replacements: Replacements, stop_requested: Callable[[], str | None]
    ) -> None:
        super().__init__()
        self.plan, self._ladder = plan, plan.ladder
        self._context = Context(plan, replacements, stop_requested, self.own(Hierarchy()))
        self._scope = Scope()  # of the present system
        self.callback(self.release)
        self._system: StepSystem | None = None
        self._method: StepMethod | None = None
        self._wasted = 0.0  # iterations with the last matrix that factors would have saved
        self.iterations: list[int] = []
        self.notes: list[str] = []

    @property
    def route(self) -> Route:
        return self._ladder.route

    @property
    def state_last(self) -> bool:
        return self.plan.order is not BlockOrder.ADJOINT_LAST

    @property
    def system(self) -> StepSystem:
        assert self._system is not None
        return self._system

    @property
    def nested(self) -> bool:
        """Whether `solve` runs conjugate gradients, which find negative curvature themselves."""
        return self._has_convex_model or self.route.solver is Solver.CONTROL

    @property
    def _has_convex_model(self) -> bool:
        return self.route.nested and not (self._is_convex or self.route.solver is Solver.CONTROL)

    @property
    def _is_convex(self) -> bool:
        return self._step.derivatives.evidently_convex

    def damping_for(
        self, derivatives: Linearisation, scales: Scales, lam: float, active: ActiveSet
    ) -> Damping:
        damping = Damping.at(lam, scales, active.u != 0)
        if self.route.solver is Solver.CONTROL:
            return replace(damping, p=np.zeros_like(damping.p))
        # Where the state comes last the control needs none, and S_1 then stays a mass matrix.
        return replace(damping, f=np.zeros_like(damping.f)) if self.state_last else damping

    def prepare(
        self, derivatives: Linearisation, scales: Scales, damping: Damping, active: ActiveSet
    ) -> None:
        """A matrix that has not changed keeps its blocks, hierarchies and factors."""
        if not self._holds(step := _Step(derivatives, scales, damping, active)):
            self._step = step
            if not self._turn_if_slow():
                self._rebuild()

    def _holds(self, step: _Step) -> bool:
        if self._system is None:
            return False
        if step.derivatives is not self._step.derivatives or step.scales is not self._step.scales:
            return False
        old, new = ((*vars(s.damping).values(), *s.active) for s in (self._step, step))
        differs = [not np.array_equal(a, b) for a, b in zip(old, new, strict=True)]
        return total(step.derivatives.state.comm, differs) == 0

    def _rebuild(self) -> None:
        self.release()
        step, self._wasted = self._step, 0.0
        if self._has_convex_model:
            step = step._replace(derivatives=step.derivatives.convexified(self._scope, 1.0))
        self._system = StepSystem(StepBlocks(self._scope, *step), self.route, self._context)

    def release(self) -> None:
        self._scope.close()
        self._system = self._method = None

    def nest(self) -> None:
        """From now on, solve by conjugate gradients around a convex model of the Hessian."""
        if not self.route.nested:
            self.release()
            self._ladder = self._ladder.nested()

    def infeasibility(self, residual: Array) -> float:
        with numerical_failures():
            return (self._method or self.system).infeasibility(residual)

    def solve(self, loads: Fields, rtol: float, impatient: bool = False) -> Fields:
        """Solve to the relative tolerance, or raise InnerFailure or CurvesDownwards.

        An `impatient` caller has an easier step to try, and so wants no costlier route.
        """
        self._turn_if_slow()
        asked = PETSc.Options().getReal("ksp_rtol", rtol)
        while True:
            budget = self._ladder.budget(asked, self._is_convex, impatient)
            try:
                return self._attempt(loads, rtol, budget, iterations_with_factors(asked))
            except InnerFailure as failure:
                ladder = self._ladder.after_failure(self._is_convex, impatient)
                if (ladder := self._ladder.next() if budget.priced else ladder) is None:
                    self._wasted = 0.0  # the caller turns to an easier system
                    raise
                self._turn_to(ladder, str(failure))

    def _attempt(self, loads: Fields, rtol: float, budget: Budget, at_best: float) -> Fields:
        with numerical_failures():
            method = self._method = self._method or self._make_method()
            try:
                return method.solve(loads, rtol, budget)
            finally:
                if method.iterations:
                    self.iterations.append(sum(method.iterations))
                self._wasted += sum(count - at_best for count in method.iterations)
                method.iterations.clear()

    def _make_method(self) -> StepMethod:
        method = self._scope.own(_METHODS[self.route.solver](self.system))
        return Nested(method, self._step.derivatives) if self._has_convex_model else method

    def _turn_if_slow(self) -> bool:
        if is_slow := self._wasted > self._ladder.price(self._is_convex):
            cause = "the solves took longer than a factorisation would"
            if self.route.solver is Solver.COUPLED:
                cause = "the coupled cycle was slow"
            self._turn_to(self._ladder.next(), cause)
        return is_slow

    def _turn_to(self, ladder: Ladder, cause: str) -> None:
        self.notes.append(f"{cause}, so from there on {_change(self.route, ladder.route)}")
        self._ladder = ladder
        if self.route.solver is not Solver.COUPLED:
            self.release()
            self._context.hierarchy.close()  # no later route returns to it
        self._rebuild()


def _change(old: Route, new: Route) -> str:
    if new.solver is not old.solver or new.inverses is old.inverses:
        return f"the steps are solved by {new.name}"
    return {
        Inverses.STEPS: "the operator of each step is factorised",
        Inverses.LUMPED: "the last Schur complement is lumped and factorised",
        Inverses.STURDY: "the PDE operator is factorised, and so is any H1 term",
        Inverses.UNSQUARED: "the last Schur complement is lumped and factorised, unsquared",
    }[new.inverses]

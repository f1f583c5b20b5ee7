"""The reduced method as a run sees it. Its steps are Newton's, or for a layout separable ones."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.algebra import Array, Scope, total
from .._base.errors import ConvergenceError
from .._base.fields import Fields
from .._base.records import Step
from .._pde.failures import InnerFailure, Interrupted, numerical_failures
from .._plan.reduced import ReducedPlan, Trial
from .._problem.conjugate import TooSlow
from .._problem.held import multipliers
from .._verdict.method import Report, Verdict
from .function import ReducedFunction, Slope
from .layout.steps import LayoutSteps
from .newton.judge import on_constraints
from .newton.steps import NewtonSteps
from .protocol import Reducible

_TOO_SLOW = "the control's cost is too small for conjugate gradients on it to be quick"


class Start(NamedTuple):
    x: Fields
    prices: Array  # of the constraints
    is_warm: bool = False  # x has a state at every step
    first_objective: float | None = None  # of the earlier run that led here


class Goal(NamedTuple):
    rtol: float
    acceptable: float  # the gap at which a layout may end
    provisional: bool = False  # the result only serves as the start on a finer mesh


class Reduced:
    """`scope` owns what the method makes."""

    lam = 0.0  # a checkpoint keeps no damping, as a resumed run finds its own within a step

    def __init__(
        self,
        problem: Reducible,
        scope: Scope,
        start: Start,
        plan: ReducedPlan,
        goal: Goal,
        stop_requested: Callable[[], str | None],
        trial: Trial | None = None,
    ) -> None:
        self._trial = trial or Trial()
        self._problem, self._plan, self._goal = problem, plan, goal
        self._start: Start | None = start  # until it has a state
        self._stop_requested, self._notes = stop_requested, list[str]()
        self._function = function = scope.own(ReducedFunction(problem, plan.factorise))
        self._steps: NewtonSteps | LayoutSteps | None = None
        self._failure: str | None = None
        self._is_planned, self._counted = False, (0, time.perf_counter())
        with self._failures():
            value = function.value(start.x, start.is_warm or problem.state.steps == 1)
            if value is None or (slope := function.slope(value)) is None:
                raise InnerFailure("no state was found at the first guess of the control")
            if not plan.separable:
                self._steps, self._start = scope.own(self._newton(slope, start.prices)), None
                return
            self._steps = scope.own(
                LayoutSteps(
                    function,
                    slope,
                    start.prices,
                    self._newton,
                    first_objective=start.first_objective,
                    **goal._asdict(),
                )
            )

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            with numerical_failures(), np.errstate(all="ignore"):
                yield
        except InnerFailure as failure:
            self._failure = str(failure)
        except TooSlow:
            self._failure = _TOO_SLOW

    def _newton(
        self, slope: Slope, prices: Array, mind_budget: Callable[[], None] | None = None
    ) -> NewtonSteps:
        def on_iteration() -> None:
            if signal := self._stop_requested():
                raise Interrupted(signal)
            if self._function.products > self._trial.most_products:
                raise TooSlow
            if mind_budget is not None:
                mind_budget()

        steps = NewtonSteps(
            self._function,
            slope,
            prices,
            self._goal.rtol,
            on_iteration,
            factorise_prior=self._plan.factorise_prior,
            provisional=self._goal.provisional,
            exact=self._plan.separable,  # a layout's objective has no Gauss-Newton Hessian
            pace=self._trial.pace,
        )
        steps.notes = self._notes
        return steps

    @property
    def _newton_steps(self) -> NewtonSteps | None:
        return self._steps.newton if isinstance(self._steps, LayoutSteps) else self._steps

    @property
    def has_state(self) -> bool:
        return self._steps is not None

    @property
    def first_objective(self) -> float | None:
        return self._steps.first_objective if isinstance(self._steps, LayoutSteps) else None

    @property
    def solver(self) -> tuple[str, str]:
        name = self._plan.name(self._plan.separable and self._newton_steps is None)
        return name, self._plan.describe(name)

    @property
    def notes(self) -> list[str]:
        steps, newton, notes = self._steps, self._newton_steps, list(self._notes)
        if steps is None or not steps.converged or self._goal.provisional:
            return notes
        if newton is None:
            gain = f"{steps.residual:.1e} of J, or of its fall, to first order"
            return [
                *notes,
                f"the layout is not certified, but no change gains over {gain}",
            ]
        if newton.finding is not None and newton.residual > self._goal.rtol:
            notes.append(f"rtol is out of reach; the error is {newton.finding.accuracy}")
        return notes

    def _plan_step(self) -> None:
        if self._steps is not None and not (self._is_planned or self._failure):
            with self._failures():
                self._steps.plan()
            self._is_planned = True

    def converged(self) -> bool:
        self._plan_step()
        return self._steps is not None and self._failure is None and self._steps.converged

    def diagnose(self) -> Verdict | None:
        if self._failure is not None or self._steps is None:
            is_nearer = self._failure == _TOO_SLOW and self._counted[0] > 0  # by a step or more
            return Verdict(ConvergenceError, str(self._failure), from_start=not is_nearer)
        return self._steps.verdict and self._steps.verdict._replace(from_start=True)

    def step(self) -> Step:
        """Its products and seconds are those of its move. The next move is found too, as that
        measures the new point, and it counts for this step if no other follows."""
        assert self._steps is not None
        name, newton = self.solver[0], self._newton_steps
        lam = newton.damping if newton else 0.0
        in_barrier, accepted, self._is_planned = bool(newton and newton.used_interior), False, False
        with self._failures():
            accepted = self._steps.advance()
        before, self._counted = self._counted, (self._function.products, time.perf_counter())
        if self.converged() or self.diagnose():
            self._counted = (self._function.products, time.perf_counter())
        products = self._counted[0] - before[0]
        report, comm = self.report(), self._function.comm
        return Step(
            lam=lam,
            residual=report.residual,
            objective=self._steps.slope.value.objective,
            active_control=int(total(comm, report.multipliers[0] != 0)),
            active_state=int(total(comm, report.multipliers[1] != 0)),
            inner_iterations=(products,) if products else (),
            seconds=self._counted[1] - before[1],
            accepted=accepted,
            barrier=in_barrier,
            solver=name,
        )

    def report(self) -> Report:
        if (steps := self._steps) is None:
            assert self._start is not None
            x = self._start.x
            return Report(x, (np.zeros(len(x.f)), np.zeros(len(x.u))), 1.0)
        finding = self._newton_steps.finding if self._newton_steps else None
        if finding is not None and finding.final:
            point = finding.point
            return Report(point.x, (point.multipliers.f, point.multipliers.u), point.residual)
        slope, prices = steps.slope, steps.prices
        x, by_border = on_constraints(slope, prices), -self._function.border_load(prices)
        gradient = Fields(slope.gradient + prices @ slope.rows, by_border, x.p)
        held_back = multipliers(self._problem, x, gradient)
        return Report(x, (held_back.f, held_back.u), steps.residual, is_certified=False)

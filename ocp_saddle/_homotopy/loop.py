"""The sequential homotopy loop: a step, its test, and the next lambda."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from .._base.algebra import Scope, total
from .._base.errors import ConvergenceError
from .._base.records import Step
from .._pde.failures import InnerFailure, numerical_failures
from .._pde.newton import Simulator
from .._problem.protocol import Problem, is_finite
from .._step.solver import StepSolver
from .._verdict.certificate import Finding
from .._verdict.method import Report, Verdict
from .damping import AFTER_REFINEMENT, LEAST, STEADY, UNDAMPED, StepControl
from .diagnosis import Diagnosis, negative_weights
from .iterate import Iterate, control_active_set
from .judge import Judge
from .point import Point, Surveyor
from .steps.active_set import ActiveSetStep
from .steps.barrier import BarrierStep
from .steps.step import Rejected, Taken
from .switching import Switching

# "refined" is the solution of a coarser mesh, and "interior" a point of that mesh's barrier.
# "paper" is the plain active-set loop of the five-block system, which has no room for a barrier.
Start = Literal["cold", "changed", "refined", "interior", "paper"]
# Times sqrt(sharp_lambda): the first lambda after a change of data. More suits larger changes.
_CHANGED_LAMBDA = 1 / 30
_HOPELESS_LAMBDA = 1e14  # beyond this, a step is lost in rounding
_SOFTNESS = 1e-6  # the factor on mu, if the PDE has a solution. More helps if K is nearly singular
_SECOND_TRY = 30.0  # the first lambda, after a minimum that was worse than the start


class Homotopy:
    """`scope` owns what the loop makes. `solver_at` makes the step solver, for the first point.

    See `Judge` for `provisional`.
    """

    def __init__(
        self,
        problem: Problem,
        scope: Scope,
        solver_at: Callable[[Point], StepSolver],
        start: Iterate,
        rtol: float,
        kind: Start,
        lam: float | None,
        provisional: bool = False,
    ) -> None:
        self._problem, self._rtol, self._kind = problem, rtol, kind
        self._simulator, self._convexified = scope.own(Simulator(problem)), scope.own(Scope())
        self._surveyor = Surveyor(problem, self._simulator, rtol)
        self._has_solution = False
        if not (problem.linear_quadratic and problem.linearise(start.x).evidently_convex):
            start = self._on_the_pde(start)
        self._point = self._surveyor.at(start)
        self._solver = solver = scope.own(solver_at(self._point))
        self._start = None if self._is_convex else start  # kept for a second try
        self._judge = Judge(problem, solver, self._simulator, self._point, rtol, provisional)
        self._slip = negative_weights(self._point)
        solver.notes.extend(filter(None, [self._slip]))
        self._begin(lam or self._first_lambda(), kind)
        self._finding: Finding[Point] | None = None
        self._start_is_examined = False

    def _examine_start(self) -> None:
        self._start_is_examined = True
        self._examine(self.lam, np.inf)
        if self._switching is None or self.finished:
            return
        if self._kind == "interior" or (self._kind == "refined" and self._may_conflict):
            self._switch_to(self._switching.start_barrier(self._point, self.iterate, warm=True))
        elif self._kind == "cold" and self._switching.starts_in_barrier:
            self._switch_to(self._switching.start_barrier(self._point, self.iterate))

    def _on_the_pde(self, start: Iterate) -> Iterate:
        """A cold start gets the state and the adjoint of its control, if those exist."""
        problem = self._problem
        x = self._simulator.solve(start.x, None if self._kind == "cold" else start.x.u)
        if x is None or not is_finite(problem, values := problem.evaluate(x)):
            return start
        self._has_solution, self._surveyor.softness = True, _SOFTNESS
        if self._kind != "cold":
            return start
        x = x._replace(p=x.p + self._simulator.adjoint_change(x, values.gradient.u))
        if not is_finite(problem, values := problem.evaluate(x)):
            return start
        on_control = control_active_set(problem.control, x.f, values.gradient.f)
        return Iterate(x, x.p, start.nu, start.active._replace(f=on_control), values, on_pde=True)

    def _first_lambda(self) -> float:
        problem, sharp = self._problem, self._point.scales.sharp_lambda
        if self._kind == "paper":
            return LEAST
        convex = problem.linear_quadratic and self._point.derivatives.evidently_convex
        if convex and not self._bounded:
            return LEAST * sharp
        return {"cold": 1.0, "changed": _CHANGED_LAMBDA * sharp**0.5}.get(self._kind, sharp)

    def _begin(self, lam: float, kind: Start) -> None:
        problem, point = self._problem, self._point
        pace = AFTER_REFINEMENT if kind in ("refined", "interior") and self._bounded else STEADY
        convexity = float(kind == "cold" and not problem.linear_pde)
        self._control = StepControl(
            problem, lam, convexity, self._rtol, UNDAMPED if kind == "paper" else pace
        )
        feasible = bool(np.isfinite(self._judge.ceiling))
        self._diagnosis = Diagnosis(problem, self._simulator, point.iterate, feasible)
        self._verdict: Verdict | None = None
        self._switching = None
        if self._bounded and self._kind != "paper":
            self._switching = Switching(problem, self._control, point, self._solver.state_last)

    @property
    def _bounded(self) -> bool:
        return self._problem.control.bounded or self._problem.state.bounded

    @property
    def _may_conflict(self) -> bool:
        return self._switching is not None and self._switching.may_conflict(self.iterate)

    @property
    def iterate(self) -> Iterate:
        """Where the next step starts."""
        return self._point.iterate

    @property
    def lam(self) -> float:
        return self._control.lam

    @property
    def finished(self) -> bool:
        return self._finding is not None and self._finding.converged

    def report(self) -> Report:
        point = self._point
        return Report(point.x, (point.multipliers.f, point.multipliers.u), point.residual)

    def converged(self) -> bool:
        """Whether this is a minimum. The run goes on from a saddle, or a J above the first."""
        if not self._start_is_examined:
            self._examine_start()
        if self._finding is None or not self._finding.converged:
            return False
        if (lower := self._judge.way_off_saddle(self._point)) is not None:
            self._move_to(lower)
            self._begin(1.0, "changed")
            return False
        if self._point.values.objective > self._judge.ceiling and not self._is_convex:
            self._pass_over()
            return False
        if self._finding.accuracy.control is None and self.iterate.slacks is not None:
            cause = "the multipliers are not unique, so the duality gap confirms the objective"
            self._solver.notes.append(f"{cause}, and active nodes are only near their bounds")
        elif self._point.residual > self._rtol:
            self._solver.notes.append(
                f"rtol is out of reach; the error is {self._finding.accuracy}"
            )
        return True

    @property
    def _is_convex(self) -> bool:
        return self._problem.linear_quadratic and self._point.derivatives.evidently_convex

    def _pass_over(self) -> None:
        cause = "a local minimum was worse than the first guess"
        if self._start is None:
            self._finding, self._verdict = None, Verdict(ConvergenceError, f"{cause}, twice")
            return
        self._solver.notes.append(f"{cause}, so the run started again in shorter steps")
        self._move_to(self._start)
        self._start = None
        self._begin(_SECOND_TRY, "cold")

    def diagnose(self) -> Verdict | None:
        """Why to stop short, if there is a reason."""
        verdict = self._verdict
        if self._finding is not None and self._finding.hopeless:
            limit = f"rounding leaves an error of {self._finding.accuracy}"
            verdict = Verdict(ConvergenceError, limit, is_final=True)
        elif self.lam > _HOPELESS_LAMBDA:
            verdict = Verdict(ConvergenceError, "no step is accepted, however short")
        if verdict is None or self._slip is None:
            return verdict
        return verdict._replace(reason=f"{verdict.reason} ({self._slip})")

    def step(self) -> Step:
        began, solves = time.perf_counter(), len(self._solver.iterations)
        before, lam = self._point, self.lam
        step, changes, route = self._try_step(), 0, self._solver.route
        if isinstance(step, Taken):
            self._move_to(step.iterate)
            self._examine(lam, before.residual)
            if before.iterate.slacks is None:
                sides = zip(before.iterate.active, self.iterate.active, strict=True)
                changes = int(self._count([np.sum(old != new) for old, new in sides]))
            self._control.accept(step, changes, self._point)
            self._verdict = self._diagnosis.of_step(before.iterate, self._point, lam, step)
        else:
            self._control.reject(step, self._point)
        record = Step(
            lam=float(lam),
            residual=self._point.residual,
            objective=self._point.values.objective,
            active_control=self._count(self.iterate.active.f != 0),
            active_state=self._count(self.iterate.active.u != 0),
            inner_iterations=tuple(self._solver.iterations[solves:]),
            seconds=time.perf_counter() - began,
            accepted=isinstance(step, Taken),
            barrier=before.iterate.slacks is not None,
            solver=route.name,
        )
        self._consider_switch(step, changes)
        return record

    def _count(self, values: object) -> int:
        return int(total(self._problem.state.comm, values))

    @np.errstate(all="ignore")  # a trial point may overflow, and is then refused
    def _try_step(self) -> Taken | Rejected:
        point, problem = self._point, self._problem
        if not point.derivatives.evidently_convex:
            self._solver.release()  # its blocks may refer to the last convexified Hessian
        self._convexified.close()
        if self._solver.route.distrusts_multigrid:
            self._simulator.distrust_multigrid()
        kind = ActiveSetStep if point.iterate.slacks is None else BarrierStep
        step = kind(
            problem,
            self._solver,
            self._simulator if self._has_solution and not problem.linear_quadratic else None,
            point,
            point.derivatives.convexified(self._convexified, self._control.convexity),
            self.lam,
            conflicting := self._may_conflict,
        )
        try:
            with numerical_failures():
                return step.take(self._control.inner_tolerance(point))
        except InnerFailure as failure:
            if not conflicting:
                self._solver.notes.append(f"{failure}, so the step was shortened")
            return Rejected(conflicting=conflicting)

    def _move_to(self, iterate: Iterate) -> None:
        if not self._problem.linear_quadratic:
            self._solver.release()  # its blocks refer to the derivatives that are replaced
        self._point, self._finding = self._surveyor.at(iterate), None

    def _examine(self, lam: float, before: float) -> None:
        handed_over = self._switching is not None and self._switching.handed_over
        self._finding = self._judge.examine(self._point, lam, before, handed_over)
        if self._finding is None:
            return
        if (found := self._finding.point).iterate is not self.iterate:
            self._solver.release()
            found = replace(found, derivatives=self._problem.linearise(found.iterate.x))
        self._point = found
        if self._problem.linear_quadratic and not self._finding.final:
            # The measurement has assembled afresh, and the next step builds on that.
            iterate = replace(self.iterate, values=self._problem.evaluate(self.iterate.x))
            self._point = replace(self._point, iterate=iterate)

    def _consider_switch(self, step: Taken | Rejected, changes: int) -> None:
        if self._switching is None or self._verdict or (self._finding and self._finding.final):
            return
        if isinstance(step, Taken):
            cold = self._kind == "cold"
            self._switch_to(self._switching.after_step(self._point, step, changes, cold))
        else:
            self._switch_to(self._switching.after_rejection(self._point, step))

    def _switch_to(self, iterate: Iterate | None) -> None:
        if iterate is not None:
            self._move_to(iterate)

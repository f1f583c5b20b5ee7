"""The sequential homotopy loop: a step, its test, and the next lambda."""

import os
import time
from dataclasses import replace
from typing import Literal

import numpy as np

from .._base.algebra import Scope, dot, total
from .._base.errors import ConvergenceError, UnboundedError
from .._base.fields import ActiveSet, Fields
from .._base.records import Step
from .._precondition.failures import InnerFailure
from .._precondition.scales import Response, measure_scales
from .._precondition.solver import StepSolver
from .barrier import BarrierStep, _pinned, duality_gap, with_barrier
from .certificate import Accuracy, Certificate, Finding, held_at_bounds
from .control import AFTER_REFINEMENT, STEADY, UNDAMPED, Pace, StepControl
from .diagnosis import Diagnosis, Verdict
from .fallback import Fallback
from .iterate import Iterate, Problem, control_active_set, is_finite, on_bounds
from .optimality import estimate_optimality
from .saddle import descent_direction, moved_along
from .simulation import Simulator
from .step import ActiveSetStep, Trial

# "paper" is the plain active-set loop of the five-block system, which has no room for a barrier.
Start = Literal["cold", "changed", "refined", "paper"]
_PAPER_LAMBDA = 1e-10
_OVERLONG_STEPS = 4  # that may fail in MINRES before the preconditioner takes the blame


class Homotopy:
    """`iterate` is where the next step starts; `optimality` is that point, put within bounds."""

    def __init__(
        self,
        problem: Problem,
        solver: StepSolver,
        start: Iterate,
        rtol: float,
        kind: Start,
        lam: float | None,
        provisional: bool = False,
    ) -> None:
        self._problem, self._solver, self._rtol = problem, solver, rtol
        self._comm = problem.state.comm
        self._saddle_objective = np.inf
        self._blocked: Fields | None = None
        self._overlong_steps = 0
        self._response: Response | None = None
        self._certificate = Certificate(problem, solver, rtol)
        self._finding: Finding | None = None
        self._softness = 1.0
        self._blend = solver.own(Scope())
        self._simulator = solver.own(Simulator(problem))
        if kind == "cold" and not (
            problem.linear_quadratic and problem.linearise(start.x).evidently_convex
        ):
            start = self._put_on_the_pde(start)
        self._move_to(start)
        self._ceiling = self._objective_if_feasible()
        self._start, self._retries = start, 0
        self._kind = kind
        self._plain = kind == "paper"
        if self._plain:
            self._begin(_PAPER_LAMBDA, UNDAMPED)
        else:
            pace = AFTER_REFINEMENT if kind == "refined" and self._bounded else STEADY
            self._begin(lam or self._first_lambda(kind), pace)

    def _put_on_the_pde(self, start: Iterate) -> Iterate:
        problem = self._problem
        x = self._simulator.solve(start.x, None)
        if x is None or not is_finite(problem, values := problem.evaluate(x)):
            return start
        x = x._replace(p=x.p + self._simulator.adjoint_change(values.gradient.u))
        if not is_finite(problem, values := problem.evaluate(x)):
            return start
        self._softness = float(os.environ.get("SOFT", 1e-6))
        active = start.active._replace(
            f=control_active_set(problem.control, x.f, values.gradient.f)
        )
        return Iterate(x, x.p, start.nu, active, values)

    def _objective_if_feasible(self) -> float:
        """The objective to beat, with room for the error of the state."""
        x, values, rows = self.optimality.x, self.optimality.values, self._derivatives.rows
        if rows.errors(values.gradient, rows.terms(x))[2] > 1e-12:
            return np.inf
        slack = 10 * abs(dot(self._comm, x.p, values.gradient.p)) + 1e-6 * abs(values.objective)
        return values.objective + slack

    def _begin(self, lam: float, pace: Pace) -> None:
        self.control = StepControl(
            lam, self._rtol, self._problem.linear_quadratic, pace, self._problem.linear_pde
        )
        self._diagnosis = Diagnosis(self._problem, self.iterate, np.isfinite(self._ceiling))
        self._fallback = None
        if self._bounded and not self._plain:
            self._fallback = Fallback(
                self._problem, self.control, self.iterate, self._convex, self._reaches_all
            )

    def _first_lambda(self, kind: Start) -> float:
        sharp = self._scales.sharp_lambda
        if self._convex and not self._bounded:
            return 1e-10 * sharp
        return {"cold": 1.0, "changed": np.sqrt(sharp) / 30, "refined": sharp}[kind]

    @property
    def _convex(self) -> bool:
        return self._problem.linear_quadratic and self._derivatives.evidently_convex

    @property
    def _reaches_all(self) -> bool:
        return self._solver.order_for(self._derivatives).state_last

    @property
    def _bounded(self) -> bool:
        return self._problem.control.bounded or self._problem.state.bounded

    def _move_to(self, iterate: Iterate) -> None:
        problem, self.iterate = self._problem, iterate
        if not problem.linear_quadratic:
            self._solver.release()  # its blocks refer to the derivatives that are replaced
        self._derivatives = problem.linearise(iterate.x)
        if self._response is None or not problem.linear_quadratic:
            self._measure_scales()
        x, values = on_bounds(problem, iterate), iterate.values
        if total(self._comm, [np.any(a != b) for a, b in zip(x, iterate.x, strict=True)]):
            values = problem.evaluate(x)
        self.optimality = estimate_optimality(
            x, values, self._derivatives, self._scales, self._rtol
        )
        self._certificate.witness(x, values)
        self._finding = None

    def _measure_scales(self) -> None:
        derivatives, before = self._derivatives, self._response
        response = before and before.carried_to(derivatives)
        if response is None:
            solver = self._simulator.solver_at(self.iterate.x)
            self._response = response = Response.measure(derivatives, solver)
            if self._problem.linear_quadratic:
                self._simulator.close()
        scales = measure_scales(derivatives, self.iterate.x, self.iterate.values, response)
        self._scales = replace(scales, softness=self._softness)

    def _examine(self) -> None:
        """Put a measurement in place of an estimate that has nothing left to say."""
        optimality, scales = self.optimality, self._scales
        lam = min(self.control.lam, self._held_lam)
        if lam > 1e-3 * scales.sharp_lambda:
            lam = 1e-6 * scales.sharp_lambda
        try:
            self._finding = self._certificate.examine(
                optimality.x, optimality.values, self._derivatives, scales, lam
            )
        except InnerFailure as failure:
            self._solver.notes.append(f"{failure}, so the optimum could not be confirmed there")
            self._finding = Finding(Accuracy(np.sqrt(self._rtol)))
        values = self._finding.values or optimality.values
        self.optimality = replace(optimality, values=values, residual=self._finding.accuracy.worst)
        if self._problem.linear_quadratic and not self._finding.final:
            self.iterate = replace(self.iterate, values=self._problem.evaluate(self.iterate.x))

    _held_lam = np.inf

    def _relative_gap(self) -> float:
        return duality_gap(self._comm, self.iterate) / (
            abs(self.iterate.values.objective) or 1e-300
        )

    def _examine_interior(self) -> None:
        if self._relative_gap() > self._rtol or not self._fallback.handed_over:
            return
        problem, iterate, scales = self._problem, self.iterate, self._scales
        x = Fields(problem.control.clip(iterate.x.f), problem.state.clip(iterate.x.u), iterate.x.p)
        pinned = ActiveSet(_pinned(problem.control), _pinned(problem.state))
        damping = self._solver.damping_for(
            self._derivatives, scales, min(self.control.lam, 1e-6 * scales.sharp_lambda), pinned
        )
        try:
            finding = self._certificate.examine_interior(
                x, self._derivatives, scales, with_barrier(damping, iterate), pinned
            )
        except InnerFailure:
            return
        if finding.converged:
            self._finding = finding
            self.optimality = replace(
                self.optimality, x=x, values=finding.values, residual=finding.accuracy.worst
            )

    def _is_worth_examining(self, before: float) -> bool:
        """The estimate is met, or else it has stalled although the rows are met."""
        x, values, residual = self.optimality.x, self.optimality.values, self.optimality.residual
        if residual <= self._rtol:
            return True
        stalled = residual > before / 3
        return (
            stalled
            and self._certificate.backward_error(x, values, self._derivatives) <= self._rtol / 100
        )

    def converged(self) -> bool:
        """Whether this is a minimum. From a saddle point the iterate is moved downhill."""
        if self._finding is None and self.optimality.residual <= self._rtol:
            self._examine()
        if self._finding is None or not self._finding.converged:
            return False
        if not self._derivatives.evidently_convex and self._leave_saddle():
            return False
        if (
            self.optimality.values.objective > self._ceiling
            and not self._derivatives.evidently_convex
        ):
            self._retries += 1
            self._solver.notes.append("a minimum above the first guess's objective was passed over")
            self._softness /= 100
            self._move_to(self._start)
            self._begin(30.0**self._retries, STEADY)
            return False
        if (accuracy := self._finding.accuracy).worst > self._rtol:
            self._solver.notes.append(f"rtol is out of reach: the accuracy is {accuracy}")
        return True

    @property
    def lam(self) -> float:
        return self.control.lam

    @property
    def finished(self) -> bool:
        return self._finding is not None and self._finding.converged

    def report(self):
        from types import SimpleNamespace

        from .optimality import multiplier

        o, p = self.optimality, self._problem
        g = o.values.gradient
        return SimpleNamespace(
            x=o.x,
            residual=o.residual,
            multipliers=(multiplier(p.control, o.x.f, g.f), multiplier(p.state, o.x.u, g.u)),
        )

    def diagnose(self) -> Verdict | None:
        if self._finding is not None and self._finding.final:
            return Verdict(
                ConvergenceError, f"rounding limits the accuracy to {self._finding.accuracy}"
            )
        if self.control.lam > 1e14:
            return Verdict(ConvergenceError, "no step is accepted, however short")
        return self._diagnosis.of(self.iterate, self._derivatives, self._blocked)

    def step(self) -> Step:
        began, solves = time.perf_counter(), len(self._solver.iterations)
        before, lam = self.iterate, self.control.lam
        trial = self._try_step()
        self._blocked = trial.blocked
        accepted, self._held_lam = trial.iterate is not None, lam
        if trial.iterate is not None:
            estimate = self.optimality.residual
            self._move_to(trial.iterate)
            if self.iterate.slacks is not None:
                self._examine_interior()
            elif self._is_worth_examining(estimate):
                self._examine()
            sides = zip(before.active, self.iterate.active, strict=True)
            changes = int(total(self._comm, [np.sum(old != new) for old, new in sides]))
            changes *= before.slacks is None
            residual = self.optimality.residual
            self.control.accept(
                trial, changes, residual, self._scales, self._derivatives.evidently_convex
            )
        else:
            self.control.reject(trial.least_lam, self._derivatives.evidently_convex)
        record = Step(
            lam=float(lam),
            residual=self.optimality.residual,
            objective=self.optimality.values.objective,
            active_control=int(total(self._comm, self.iterate.active.f != 0)),
            active_state=int(total(self._comm, self.iterate.active.u != 0)),
            inner_iterations=tuple(self._solver.iterations[solves:]),
            seconds=time.perf_counter() - began,
            accepted=accepted,
            barrier=before.slacks is not None,
        )
        if os.environ.get("DBG"):
            print(
                "   ",
                self.iterate.slacks is not None,
                trial.length,
                trial.strain,
                trial.modelled,
                self.control.convexity,
                "w_u",
                self._scales.w_u,
                "gain",
                self._scales.gain,
            )
        if (
            self._fallback is not None
            and not self._fallback.used
            and (
                trial.conflicting
                or os.environ.get("EARLY", "1") == "1"
                and self._kind == "cold"
                and self._problem.linear_pde
                and self._sets_may_conflict()
            )
        ):
            self._fallback.remember(self.iterate, self.optimality)
            self._switch_to(self._fallback.start_barrier(self._scales))
        elif self._fallback is not None and not accepted:
            self._switch_to(self._fallback.after_rejection(self.iterate))
        elif (
            self._fallback is not None
            and not (self._finding and self._finding.final)
            and (trial.modelled or self._problem.state.bounded or trial.length < 0.1)
        ):
            linear = trial.modelled and trial.length == 1
            self._switch_to(
                self._fallback.after_step(
                    self.iterate, self.optimality, self._scales, changes, linear
                )
            )
        return record

    def _switch_to(self, iterate: Iterate | None) -> None:
        if iterate is not None:
            self._solver.notes.append("the active sets did not settle, so a barrier smoothed them")
            self._move_to(iterate)

    def _try_step(self) -> Trial:
        kind = ActiveSetStep if self.iterate.slacks is None else BarrierStep
        if not self._derivatives.evidently_convex:
            self._solver.release()
        self._blend.close()
        step = kind(
            self._problem,
            self._solver,
            self._simulator if self._softness < 1 else None,
            self.iterate,
            self._derivatives.convexified(self._blend, self.control.convexity),
            self._scales,
            self.control.lam,
        )
        conflicting = self._sets_may_conflict()
        self._solver.gives_up_early = conflicting
        try:
            return step.take(self.control.inner_tolerance(self.optimality.residual, self._scales))
        except InnerFailure as failure:
            if conflicting:
                return Trial(None, conflicting=True)
            self._overlong_steps += 1
            self._solver.notes.append(f"{failure}, so the step was shortened")
            return Trial(None)
        finally:
            self._solver.gives_up_early = False

    def _sets_may_conflict(self) -> bool:
        """Whether the state may be held where no control can act, with the barrier to turn to."""
        if self._fallback is None or self.iterate.slacks is not None or not self._fallback.ready:
            return False
        return not self._reaches_all and total(self._comm, self.iterate.active.u != 0) > 0

    def _leave_saddle(self) -> bool:
        problem, x, gradient = self._problem, self.optimality.x, self.optimality.values.gradient
        objective = self.optimality.values.objective
        if np.isclose(objective, self._saddle_objective, rtol=1e-9, atol=0.0):
            return False  # the way downhill led back here
        self._saddle_objective = objective
        held = held_at_bounds(problem, x, gradient)
        try:
            direction = descent_direction(self._solver, self._derivatives, self._scales, held)
        except InnerFailure as failure:
            self._solver.notes.append(f"{failure}, so this may be a saddle point")
            return False
        if direction is None:
            return False
        self._solver.notes.append("the iteration seemed to meet a saddle point, and left it")
        x = moved_along(direction, x, problem, self._scales)
        self._move_to(Iterate(x, x.p, self.iterate.nu, held, problem.evaluate(x)))
        self._begin(1.0, UNDAMPED if self._plain else STEADY)
        return True

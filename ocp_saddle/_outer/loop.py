"""The sequential homotopy loop: a step, its test, and the next lambda."""

import time
from typing import Literal

import numpy as np

from .._algebra import total
from .._errors import UnboundedError
from .._fields import ActiveSet, Fields
from .._result import Step
from .._scales import measure_scales
from .._step.solver import InnerFailure, StepSolver
from .barrier import BarrierStep
from .control import AFTER_REFINEMENT, STEADY, UNDAMPED, Pace, StepControl
from .diagnosis import Diagnosis, Verdict
from .fallback import Fallback
from .iterate import Iterate, Problem, on_bounds
from .optimality import measure_optimality, multiplier
from .saddle import descent_direction, moved_along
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
    ) -> None:
        self._problem, self._solver, self._rtol = problem, solver, rtol
        self._comm = problem.state.comm
        self._start_length: float | None = None
        self._saddle_objective = np.inf
        self._blocked: Fields | None = None
        self._overlong_steps = 0
        self._move_to(start)
        self._plain = kind == "paper"
        if self._plain:
            self._begin(_PAPER_LAMBDA, UNDAMPED)
        else:
            pace = AFTER_REFINEMENT if kind == "refined" and self._bounded else STEADY
            self._begin(lam or self._first_lambda(kind), pace)

    def _begin(self, lam: float, pace: Pace) -> None:
        self.control = StepControl(lam, self._rtol, self._problem.linear_quadratic, pace)
        self._diagnosis = Diagnosis(self.iterate, self._scales)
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
        if self._start_length is None or not problem.linear_quadratic:
            self._scales = measure_scales(self._derivatives, iterate.x, iterate.values)
        if self._start_length is None:
            self._start_length = self._scales.primal_norm(iterate.x)
        x, values = on_bounds(problem, iterate), iterate.values
        if total(self._comm, [np.any(a != b) for a, b in zip(x, iterate.x, strict=True)]):
            values = problem.evaluate(x)
        self.optimality = measure_optimality(
            x, values, self._derivatives, self._scales, self._rtol, self._start_length
        )

    def converged(self) -> bool:
        """Whether this is a minimum. From a saddle point the iterate is moved downhill."""
        if not self.optimality.residual <= self._rtol:
            return False
        return self._derivatives.evidently_convex or not self._leave_saddle()

    def diagnose(self) -> Verdict | None:
        verdict = self._diagnosis.of(self.iterate, self.control.lam, self._blocked)
        if verdict is None or verdict.error is UnboundedError:
            return verdict
        if self._fallback is None or self._fallback.used:
            return verdict
        # A wrong active set can drive the multipliers up too, so the barrier has the last word.
        self._switch_to(self._fallback.start_barrier(self._scales))
        return None

    def step(self) -> Step:
        began, solves = time.perf_counter(), len(self._solver.iterations)
        before, lam = self.iterate, self.control.lam
        trial = self._try_step()
        self._blocked = trial.blocked
        accepted = trial.iterate is not None and self.control.contracts(trial.contraction)
        if accepted and trial.iterate is not None:
            self._move_to(trial.iterate)
            sides = zip(before.active, self.iterate.active, strict=True)
            changes = int(total(self._comm, [np.sum(old != new) for old, new in sides]))
            changes *= before.slacks is None
            residual = self.optimality.residual
            self.control.accept(trial.contraction, changes, residual, self._scales, trial.cut)
        else:
            self.control.reject()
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
        if self._fallback is not None and trial.conflicting and not self._fallback.used:
            self._switch_to(self._fallback.start_barrier(self._scales))
        elif self._fallback is not None and not accepted:
            self._switch_to(self._fallback.after_rejection(self.iterate))
        elif self._fallback is not None and record.residual > self._rtol and not trial.cut:
            linear = trial.contraction < 0.1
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
        step = kind(
            self._problem,
            self._solver,
            self.iterate,
            self._derivatives,
            self._scales,
            self.control.lam,
        )
        conflicting = self._sets_may_conflict()
        self._solver.gives_up_early = conflicting or self._may_be_overlong()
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

    def _may_be_overlong(self) -> bool:
        """With too little damping a step's problem is not convex, and no preconditioner helps."""
        suspect = not self._derivatives.evidently_convex and self.control.lam < 1
        return suspect and self._overlong_steps < _OVERLONG_STEPS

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
        held = ActiveSet(
            np.sign(multiplier(problem.control, x.f, gradient.f)).astype(np.int8),
            np.sign(multiplier(problem.state, x.u, gradient.u)).astype(np.int8),
        )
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

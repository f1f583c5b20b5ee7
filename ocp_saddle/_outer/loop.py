"""The sequential homotopy loop: a step, its test, and the next lambda."""

import time
from dataclasses import replace
from typing import Literal

import numpy as np

from .._algebra import total
from .._fields import ActiveSet
from .._result import Step
from .._scales import measure_scales
from .._step.solver import InnerFailure, StepSolver
from .barrier import BarrierStep, centred
from .control import ENV, StepControl, Watchdog
from .diagnosis import Diagnosis, Verdict
from .iterate import Iterate, Problem, on_bounds
from .optimality import measure_optimality, multiplier
from .saddle import descent_direction
from .step import ActiveSetStep, Trial

Start = Literal["cold", "changed", "refined"]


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
        self._move_to(start)
        self.control = StepControl(lam or self._first_lambda(kind), rtol, problem.linear_quadratic)
        self._diagnosis, self._watchdog = Diagnosis(start, self._scales), Watchdog()
        self._barrier, self._cross_at, self._strikes, self._last = None, ENV("X", 1e-2), 0, np.inf
        self._best = (np.inf, start, self.control.lam)

    def _first_lambda(self, kind: Start) -> float:
        sharp = self._scales.sharp_lambda
        if self._convex and not self._bounded:
            return 1e-10 * sharp
        return {"cold": ENV("L0", 1.0), "changed": np.sqrt(sharp) / 30, "refined": ENV("WARM", 1.0) * sharp}[kind]

    @property
    def _convex(self) -> bool:
        return self._problem.linear_quadratic and self._derivatives.evidently_convex

    @property
    def _bounded(self) -> bool:
        return self._problem.control.bounded or self._problem.state.bounded

    def _move_to(self, iterate: Iterate) -> None:
        problem, self.iterate = self._problem, iterate
        self._solver.release()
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
        return self._diagnosis.of(self.iterate, self.control.lam)

    def step(self) -> Step:
        began, solves = time.perf_counter(), len(self._solver.iterations)
        before, lam = self.iterate, self.control.lam
        trial = self._try_step()
        accepted = trial.iterate is not None and self.control.contracts(trial.contraction)
        if accepted and trial.iterate is not None:
            self._move_to(trial.iterate)
            changed = [np.sum(a != b) for a, b in zip(before.active, self.iterate.active, strict=True)]
            changes = int(total(self._comm, changed))
            self.control.accept(trial.contraction, changes if before.slacks is None else 0, self._scales)
            if ENV("DBG", 0): print(f"      theta {trial.contraction:.2g} changes {changes} parts", ["%.1e" % x for x in self.optimality.parts], "sharp %.1e" % self._scales.sharp_lambda, before.slacks is not None)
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
        )
        if accepted and trial.contraction < 0.1:  # otherwise the nonlinearity sets the pace
            self._watch(changes, lam)
        return record

    def _try_step(self) -> Trial:
        kind = ActiveSetStep if self.iterate.slacks is None else BarrierStep
        step = kind(
            self._problem, self._solver, self.iterate, self._derivatives, self._scales, self.control.lam
        )
        try:
            return step.take(self.control.inner_tolerance(self.optimality.residual, self._scales))
        except InnerFailure as failure:
            self._solver.notes.append(f"{failure}, so the step was shortened")
            return Trial(None)

    def _watch(self, changes: int, lam: float) -> None:
        """When progress stalls: solve more accurately, then smooth the active sets."""
        residual = self.optimality.residual
        if self._cross_over(residual):
            return
        if residual < self._best[0]:
            self._best = (residual, self.iterate, lam)
        self._watchdog.observe(residual, changes)
        if self.iterate.slacks is not None or residual <= self._rtol:
            return
        _, best, best_lam = self._best
        exploding = self._scales.primal_norm(self.iterate.x) > 10 * self._scales.primal_norm(best.x)
        if self._watchdog.setback:
            self.control.tighten()
        if changes and (exploding or self._watchdog.stalled):
            self._solver.notes.append("the active sets did not settle, so they were smoothed by a barrier")
            self._move_to(centred(self._problem, best, self._scales))
            self.control.lam = self._scales.sharp_lambda if self._convex else max(best_lam, 1e-2)

    def _cross_over(self, residual: float) -> bool:
        """Near the solution active sets finish sooner than the barrier. If not, it resumes."""
        if residual <= self._rtol:
            return True
        if self.iterate.slacks is not None and residual < self._cross_at:
            self._barrier, self._cross_at = (self.iterate, residual, self.control.lam), residual / 100
            self._move_to(replace(self.iterate, x=self.optimality.x, values=self.optimality.values, slacks=None))
            self.control.lam = 1e-6 * self._scales.sharp_lambda
            self.control._loose = 1e-5
        elif self.iterate.slacks is None and self._barrier is not None:
            iterate, mark, lam = self._barrier
            if residual > 0.5 * mark:
                self._strikes += 1
                if self._strikes >= ENV("STR", 2):
                    self._move_to(iterate)
                    self.control.lam, self._strikes = lam, 0
            else:
                self._barrier = (iterate, residual, lam)
        return self._barrier is not None

    def _leave_saddle(self) -> bool:
        problem, x, gradient = self._problem, self.optimality.x, self.optimality.values.gradient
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
        self._solver.notes.append("the iteration met a saddle point and went on downhill")
        length = 0.1 * (self._scales.primal_norm(x) or 1.0) / self._scales.primal_norm(direction)
        candidates = [x.plus(direction._replace(p=0 * x.p), sign * length) for sign in (1, -1)]
        candidates = [point._replace(f=problem.control.clip(point.f)) for point in candidates]
        x = max(candidates, key=lambda point: self._scales.primal_norm(point.plus(self.optimality.x, -1)))
        self._move_to(replace(self.iterate, x=x, y=x.p, active=held, values=problem.evaluate(x), slacks=None))
        self.control.lam, self._watchdog, self._best = 1.0, Watchdog(), (np.inf, self.iterate, 1.0)
        return True

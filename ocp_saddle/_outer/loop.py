"""The sequential homotopy loop."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._algebra import total
from .._result import Step
from .._scales import measure_scales
from .._step.solver import InnerFailure, StepSolver
from .control import StepControl, ENV
from .iterate import Iterate, Problem, on_bounds
from .optimality import Optimality, measure_optimality
from .step import HomotopyStep, Trial


class Homotopy:
    def __init__(self, problem: Problem, solver: StepSolver, start: Iterate, rtol: float, warm: str, lam: float | None) -> None:
        self._problem, self._solver, self._rtol = problem, solver, rtol
        self._start_length: float | None = None
        self._move_to(start)
        self.control = StepControl(lam or self._first_lambda(warm), rtol, problem.linear_quadratic)

    def _first_lambda(self, warm) -> float:
        s = self.scales
        convex = self._problem.linear_quadratic and self._derivatives.evidently_convex
        if convex and not (s.control.bounded or s.state.bounded):
            return 1e-10 * s.sharp_lambda
        if warm != "cold":
            return ENV("WARM", 1.0) * s.sharp_lambda
        return ENV("L0", 1.0)

    def _move_to(self, iterate: Iterate) -> None:
        problem, self.iterate = self._problem, iterate
        self._solver.release()
        self._derivatives = problem.linearise(iterate.x)
        self.scales = measure_scales(self._derivatives, iterate.x, iterate.values)
        if self._start_length is None:
            self._start_length = self.scales.primal_norm(iterate.x)
        x, values = iterate.x, iterate.values
        if problem.state.bounded or (problem.control.bounded and problem.linear_quadratic):
            x = on_bounds(problem, iterate)
            values = problem.evaluate(x)
        self.optimality = measure_optimality(x, values, self._derivatives, self.scales, self._rtol, self._start_length)

    def diagnose(self):
        return None

    def converged(self) -> bool:
        return self.optimality.residual <= self._rtol

    def step(self) -> Step:
        began, lam, solves = time.perf_counter(), self.control.lam, len(self._solver.iterations)
        before, comm = self.iterate, self._problem.state.comm
        step = HomotopyStep(self._problem, self._solver, before, self._derivatives, self.scales, lam)
        try:
            trial = step.take(self.control.inner_tolerance(self.optimality.residual, self.scales))
        except InnerFailure as failure:
            trial = Trial(None)
            self._solver.notes.append(f"{failure}, so the step was shortened")
        accepted = trial.iterate is not None and self.control.contracts(trial.contraction)
        changes = -1
        if accepted:
            self._move_to(trial.iterate)
            changes = int(total(comm, sum(np.count_nonzero(a != b) for a, b in zip(before.active, self.iterate.active))))
            self.control.accept(trial.contraction, changes, self.optimality.residual, self.scales)
        else:
            self.control.reject(trial.contraction, self.scales)
        if ENV("DBG", 0): print(f"      theta {trial.contraction:.2g} changes {changes} parts", ["%.1e" % x for x in self.optimality.parts], "sharp %.1e" % self.scales.sharp_lambda)
        return Step(
            float(lam), self.optimality.residual, self.optimality.values.objective,
            *(int(total(comm, part != 0)) for part in self.iterate.active),
            tuple(self._solver.iterations[solves:]), time.perf_counter() - began, accepted,
        )

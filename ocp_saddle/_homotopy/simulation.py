"""Solves the PDE for the state at a given control, by damped Newton steps."""

import os

import numpy as np

from .._base.algebra import EPSILON, Array, Scope, largest, total
from .._base.fields import Fields
from .._precondition.pde import PdeSolver
from .iterate import Problem

_STEPS_AT_START = 60  # Newton steps. After as many, the homotopy is the better way to the PDE
_STEPS_AFTER_STEP = int(os.environ.get("NS", 30))  # and after these, a shorter step is
_ACCURACY_AT_START = 1e-10  # relative to the state
_ACCURACY_AFTER_STEP = 1e-3  # relative to the state's move in that step
_LINEAR_RTOL = 1e-2  # less saves Newton steps, and costs multigrid cycles
_STALE = 0.2  # a contraction above which a new K and its hierarchy are worth their cost
_SHORTEST = 1e-9  # part of a Newton step


class Simulator(Scope):
    """Keeps one solver for K, for as long as Newton's method contracts well with it."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem, self._state = problem, problem.state
        self._solver: PdeSolver | None = None
        self._factorise = False

    def solver_at(self, x: Fields) -> PdeSolver:
        self.close()
        self._solver = self.own(self._problem.pde_solver(x, self._factorise))
        self.callback(self._forget, self._solver)
        return self._solver

    def _forget(self, solver: PdeSolver) -> None:
        self._solver, self._factorise = None, solver.factorised

    def solve(self, x: Fields, origin: Array | None) -> Fields | None:
        """x with the state that solves the PDE, or None if none is found.

        `origin` is the state from which a step has led to x; None asks for full accuracy.
        """
        fresh, length = self._solver is None, 1.0
        solver = self._solver or self.solver_at(x)
        if (defect := self._defect(x)) is None:
            return None
        du = -solver.solve(defect, _LINEAR_RTOL)
        for count in range(_STEPS_AT_START if origin is None else _STEPS_AFTER_STEP):
            size, trial = self._size(du), x._replace(u=x.u + length * du)
            if size == 0:
                return x
            if self._is_rounding(defect, x, solver):
                # Unless K is singular, and the state has run off along its null space.
                return x if size < 1e-3 * self._size(x.u) else None
            strain = np.inf
            if (left := self._defect(trial)) is not None:
                rest = -solver.solve(left, _LINEAR_RTOL)
                strain = self._size(rest - (1 - length) * du) / (length * size)
            if os.environ.get("DBG") == "2":
                print("          newton", count, fresh, length, size, strain)
            if left is not None and strain <= (0.75 if fresh else 0.5):
                x, defect, du, fresh = trial, left, rest, False
                if length == 1 and self._size(rest) <= self._accuracy(x, origin):
                    return x._replace(u=x.u + rest)
                if strain <= _STALE and length == 1:
                    continue
                length = min(1.0, length * max(2.0, min(0.5 / strain, 10.0)))
            elif fresh:
                length *= float(np.clip(0.5 / strain, 0.1, 0.5))
                if length < _SHORTEST:
                    return None
                continue
            solver, fresh = self.solver_at(x), True
            du = -solver.solve(defect, _LINEAR_RTOL)
        return None

    def state_change(self, x: Fields, defect: Array) -> Array:
        """About what removes this defect of the PDE, near x."""
        return -(self._solver or self.solver_at(x)).solve(defect, 0.1)

    def adjoint_change(self, defect: Array) -> Array:
        """What removes this defect of the adjoint equation, near the last state that was solved."""
        assert self._solver is not None
        return -self._solver.solve(defect, _LINEAR_RTOL / 10, transpose=True)

    def _defect(self, x: Fields) -> Array | None:
        defect = self._problem.residual(x)
        return None if total(self._state.comm, ~np.isfinite(defect)) else defect

    def _size(self, du: Array) -> float:
        """The maximum norm, as a few nodes can outrun the linearisation on their own."""
        return largest(self._state.comm, np.abs(du))

    def _accuracy(self, x: Fields, origin: Array | None) -> float:
        if origin is None:
            return _ACCURACY_AT_START * self._size(x.u)
        return _ACCURACY_AFTER_STEP * self._size(x.u - origin)

    def _is_rounding(self, defect: Array, x: Fields, solver: PdeSolver) -> bool:
        state = self._state
        return state.typical(defect / solver.row_sizes) <= 2 * EPSILON * state.typical(x.u)

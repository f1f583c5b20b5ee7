"""Solves the PDE for the state at a given control, by damped Newton steps."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .._base.algebra import EPSILON, Array, Scope, largest, total
from .._base.fields import Fields, Nodes
from .solver import PdeSolver

_MOST_STEPS = 60  # more find more states, and cost more where there is none
# The shortest damped step: in a solve to full accuracy, and in one after a step of the optimiser,
# which had better be shortened itself.
_SHORTEST_AT_START, _SHORTEST_AFTER_STEP = 1e-9, 0.15
_ACCURACY_AT_START = 1e-10  # relative to the state
_ACCURACY_AFTER_STEP = 1e-2  # relative to the state's move. Less compares objectives more finely
_LINEAR_RTOL = 3e-2  # less saves Newton steps, and costs multigrid cycles
# The contraction of a step of length t is |du_next - (1 - t) du| / (t |du|), which is zero for a
# linear PDE. These are the most that passes, the most at which K is kept, and the next step's aim.
_PASSES, _KEEPS, _AIM = 0.75, 0.2, 0.5
_DETERMINED = 1e-3  # the most that rounding may move a state, relative to itself


class Equation(Protocol):
    """The PDE alone. `Problem` describes these members."""

    state: Nodes

    @property
    def linear_pde(self) -> bool: ...

    def residual(self, point: Fields) -> Array: ...

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver: ...

    def stages(self, point: Fields) -> Iterator[tuple["Equation", Fields]]: ...


class Simulator(Scope):
    """Keeps one solver for K, for as long as Newton's method contracts well with it."""

    def __init__(self, problem: Equation) -> None:
        super().__init__()
        self._problem, self._state = problem, problem.state
        self._solver: PdeSolver | None = None
        self._factorise = False
        self.units: Array | float = 1.0  # the state's entries are measured in these

    def solver_at(self, x: Fields) -> PdeSolver:
        self.close()
        self._solver = self.own(self._problem.pde_solver(x, self._factorise))
        self.callback(self._forget, self._solver)
        return self._solver

    def distrust_multigrid(self) -> None:
        """Factorise K from now on: a small residual says little where multigrid is poor."""
        if not self._factorise:
            self.close()
            self._factorise = True

    def _forget(self, solver: PdeSolver) -> None:
        self._solver, self._factorise = None, self._factorise or solver.factorised

    def solve(self, x: Fields, origin: Array | None = None) -> Fields | None:
        """x with the state that solves the PDE, or None if none is found.

        `origin` is the state from which a step has led to x; None asks for full accuracy.
        """
        if self._state.steps == 1 or self._problem.linear_pde:
            return self._by_newton(x, origin)
        if origin is not None and (solved := self._by_newton(x, origin)) is not None:
            return solved
        marched = self._marched(x)
        return None if marched is None else self._by_newton(marched, origin)

    def _marched(self, x: Fields) -> Fields | None:
        """Step by step. On all steps at once, Newton's method moves a front by a few cells only."""
        x = x._replace(u=x.u.copy())
        with Scope() as scope:
            simulator = None
            for stage, guess in self._problem.stages(x):
                simulator = simulator or scope.own(Simulator(stage))
                if (solved := simulator.solve(guess)) is None:
                    return None
                guess.u[:] = solved.u
        self.close()  # the solver's K is that of another state
        return x

    def _by_newton(self, x: Fields, origin: Array | None) -> Fields | None:
        if (defect := self._defect(x)) is None:
            return None
        fresh, length = self._solver is None, 1.0
        noise = EPSILON * self._size(x.u)  # a state of zero is never reached in relative terms
        solver = self._solver or self.solver_at(x)
        du = -solver.solve(defect, _LINEAR_RTOL)
        for _ in range(_MOST_STEPS):
            if self._is_rounding(defect, x, solver) and fresh:
                # A state that has run off along the null space of a singular K gets here too.
                return x if self._size(du) <= _DETERMINED * self._size(x.u) else None
            trial, contraction = x._replace(u=x.u + length * du), np.inf
            if (left := self._defect(trial)) is not None and (size := self._size(du)):
                rest = -solver.solve(left, _LINEAR_RTOL)
                contraction = self._size(rest - (1 - length) * du) / (length * size)
            if left is not None and contraction <= _PASSES:
                x, defect, du, fresh = trial, left, rest, self._problem.linear_pde
                if length == 1 and self._size(rest) <= max(self._accuracy(x, origin), noise):
                    return x._replace(u=x.u + rest)
                if length == 1 and contraction <= _KEEPS:
                    continue
                length = min(1.0, length * np.clip(_AIM / (contraction or EPSILON), 2.0, 10.0))
            elif fresh:
                length *= np.clip(_AIM / contraction, 0.1, 0.5)
                if length < (_SHORTEST_AT_START if origin is None else _SHORTEST_AFTER_STEP):
                    return None
                continue
            solver, fresh = self.solver_at(x), True
            du = -solver.solve(defect, _LINEAR_RTOL)
        return None

    def state_change(self, x: Fields, defect: Array) -> Array:
        """About the change of the state that removes this defect of the PDE, near x."""
        return -(self._solver or self.solver_at(x)).solve(defect, _LINEAR_RTOL)

    def adjoint_change(self, x: Fields, defect: Array, rtol: float = _LINEAR_RTOL**2) -> Array:
        """The change of the adjoint that removes this defect of the adjoint equation, at x."""
        kept = self._solver if self._problem.linear_pde else None
        return -(kept or self.solver_at(x)).solve(defect, rtol, transpose=True)

    def _defect(self, x: Fields) -> Array | None:
        defect = self._problem.residual(x)
        return None if total(self._state.comm, ~np.isfinite(defect)) else defect

    def _size(self, du: Array) -> float:
        """The maximum norm, as a few nodes can outrun the linearisation on their own."""
        return largest(self._state.comm, np.abs(du) / self.units)

    def _accuracy(self, x: Fields, origin: Array | None) -> float:
        if origin is None:
            return _ACCURACY_AT_START * self._size(x.u)
        return _ACCURACY_AFTER_STEP * self._size(x.u - origin)

    def _is_rounding(self, defect: Array, x: Fields, solver: PdeSolver) -> bool:
        return self._size(defect / solver.row_sizes) <= 8 * EPSILON * self._size(x.u)

"""A scalar problem, as trust.py takes it."""

from typing import Any

import numpy as np

import ocp_saddle as ocp

from ..assembly import NoStateError
from ..case import TOLERANCE, Case, Scaled, sums
from .kinds import COEFFICIENTS, choose
from .problems import draw
from .scaled import ScaledScalar


class ScalarCase(Case):
    def __init__(self, seed: int) -> None:
        self._drawn = drawn = draw(seed)
        self._discrete, self.feasible = drawn.discrete, drawn.feasible
        self.is_convex = drawn.kind.structure.is_linear  # every drawn objective is convex
        self.is_layout = drawn.kind.structure.control in COEFFICIENTS
        self.bounds_state = drawn.kind.bounds in ("state", "both")

    @staticmethod
    def words(seed: int) -> list[str]:
        return choose(seed).words()

    def fingerprint(self) -> list[float]:
        drawn, x = self._drawn, self.feasible
        parts = sums(drawn.guess, x, *self._discrete.bounds(), self._discrete.stiffness(x).data)
        return [*parts, self.objective(x), self.objective(x + drawn.unit)]

    def first_point(self) -> np.ndarray:
        x, controls = self.feasible.copy(), slice(self._discrete.states, None)
        x[controls] = np.clip(self._drawn.guess, *self._discrete.bounds())[controls]
        return self.with_solved_state(x)

    def objective(self, x: np.ndarray) -> float:
        return self._discrete.objective(x)

    def with_solved_state(self, x: np.ndarray) -> np.ndarray:
        return self._discrete.with_solved_state(x)

    def scaled(self, start: np.ndarray, size: float) -> Scaled:
        return ScaledScalar(self._drawn, start, size)

    def problem(self) -> Any:
        self._discrete.write(self._drawn.guess)
        return ocp.ControlProblem(**vars(self._discrete.statement))

    def point(self, result: Any) -> np.ndarray:
        return np.concatenate([result.state.x.array, result.control.x.array])

    def infeasibility(self, x: np.ndarray) -> str:
        """The PDE's defect is measured as a change of the state, which no row's scale can hide."""
        drawn, n = self._drawn, self._discrete.states
        size = drawn.unit.copy()
        size[:n] = max(np.abs(point - drawn.origin)[:n].max() for point in (x, self.feasible))
        lower, upper = self._discrete.bounds()
        excess = np.maximum(lower - x, x - upper) / size
        # A control node that no form touches keeps its first guess, even outside the bounds.
        for node in np.flatnonzero((excess > TOLERANCE) & (x == drawn.guess)):
            moved = x.copy()
            moved[node] = self.feasible[node]
            if node >= n and np.isclose(self.objective(moved), self.objective(x), 1e-14, 0):
                excess[node] = 0.0
        if not excess.max() <= TOLERANCE:
            return f"a bound is broken by {excess.max():.1e}"
        try:
            error = (np.abs(self.with_solved_state(x) - x) / size).max()
        except NoStateError:
            return "the PDE has no solution near the state"
        return "" if error <= TOLERANCE else f"the state is {error:.1e} from solving the PDE"

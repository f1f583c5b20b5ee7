"""A composed problem, as trust.py takes it."""

from typing import Any

import numpy as np

from ..case import Case, Scaled, sums
from .conditions import infeasibility, misreport
from .kinds import COEFFICIENTS, choose
from .problems import draw
from .scaled import ScaledProgram
from .stated import Stated


class ComposedCase(Case):
    def __init__(self, seed: int) -> None:
        self._drawn = drawn = draw(seed)
        self._program, self.feasible, sketch = drawn.program, drawn.feasible, drawn.sketch
        self.worth, self.is_convex = sketch.worth, sketch.kind.structure.is_convex
        self.is_layout = any(
            control.lever.role in COEFFICIENTS and not control.is_constant
            for control in sketch.controls
        )
        self.bounds_state = sketch.kind.bounds in ("state", "both")

    @staticmethod
    def words(seed: int) -> list[str]:
        return choose(seed).words()

    def fingerprint(self) -> list[float]:
        program, x = self._program, self.feasible
        limits = np.array([(limit.lower, limit.upper) for limit in program.sketch.limits])
        parts = sums(program.first_guess(), x, *program.bounds(), program.jacobian(x).data, limits)
        return [*parts, self.objective(x), self.objective(x + 1)]

    def first_point(self) -> np.ndarray:
        return self.with_solved_state(np.clip(self._program.first_guess(), *self._program.bounds()))

    def objective(self, x: np.ndarray) -> float:
        return self._program.objective(x)

    def with_solved_state(self, x: np.ndarray) -> np.ndarray:
        return self._program.with_solved_state(x)

    def scaled(self, start: np.ndarray, size: float) -> Scaled:
        return ScaledProgram(self._program, start, size)

    def problem(self) -> Any:
        self._stated = Stated(self._drawn)
        return self._stated.problem()

    def point(self, result: Any) -> np.ndarray:
        return self._stated.point(result)

    def infeasibility(self, x: np.ndarray) -> str:
        return infeasibility(self._drawn, x)

    def misreport(self, x: np.ndarray, result: Any) -> str:
        return misreport(self._drawn, x, result)

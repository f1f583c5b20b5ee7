"""What all families draw with: random picks, ranges of controls, and numbers for forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem


def picker(rng: np.random.Generator) -> Callable[..., Any]:
    """A function that returns one of its arguments."""
    return lambda *options: options[rng.integers(len(options))]


@dataclass(frozen=True)
class Range:
    """A control's values, in pure numbers."""

    lower: float
    upper: float
    middle: float
    swing: float  # of the admissible control about the middle
    poor: float  # as a first guess


SOURCE = Range(-0.6, 0.8, 0.0, 0.5, 3.0)
RANGES = {
    "conductivity": Range(0.01, 10.0, 2.0, 1.2, 0.1),
    "log-conductivity": Range(-2.5, 1.5, 0.5, 0.9, -2.0),
    "power-law": Range(0.0, 1.0, 0.6, 0.25, 0.15),
    "reaction": Range(0.0, 4.0, 2.0, 1.5, 0.0),
    "film": Range(0.0, 4.0, 2.0, 1.5, 0.0),
}


class Numbers:
    """Hands out the entries of one Constant, so that forms do not depend on their values.

    UFL orders separate Constants by their serial numbers as text, so it would compile equal forms
    again whenever those gain a digit.
    """

    def __init__(self, mesh: Any, size: int = 32) -> None:
        self._constant = fem.Constant(mesh, np.zeros(size))
        self._places: dict[str | int, int] = {}

    def __call__(self, value: float) -> Any:
        """A new entry without a name."""
        return self.named(len(self._places), value)

    def named(self, name: str | int, value: float) -> Any:
        self[name] = value
        return self[name]

    def __getitem__(self, name: str | int) -> Any:
        return self._constant[self._place(name)]

    def __setitem__(self, name: str | int, value: float) -> None:
        self._constant.value[self._place(name)] = value

    def _place(self, name: str | int) -> int:
        return self._places.setdefault(name, len(self._places))

"""What a family must offer, for its problems to be solved by Ipopt and judged."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from scipy import sparse

TOLERANCE = 1e-6  # of objectives, constraints and states, each relative to its size
Pattern = tuple[np.ndarray, np.ndarray]  # rows and columns


class Scaled(Protocol):
    """A smooth program in unknowns y of size one, whose objective is `weight` times the case's."""

    weight: float
    start: np.ndarray
    bounds: list[np.ndarray]
    row_bounds: list[np.ndarray]

    def point(self, y: np.ndarray) -> np.ndarray:
        """The case's x."""

    def objective(self, y: np.ndarray) -> float: ...

    def gradient(self, y: np.ndarray) -> np.ndarray: ...

    def rows(self, y: np.ndarray) -> np.ndarray: ...

    def jacobian(self, y: np.ndarray) -> sparse.csr_matrix: ...

    def hessian(self, y: np.ndarray, multipliers: np.ndarray, factor: float) -> sparse.csr_matrix:
        """Of factor * objective + multipliers . rows. Only the lower triangle is read."""

    def patterns(self) -> tuple[Pattern, Pattern]:
        """Where the Jacobian and the Hessian's lower triangle can be other than zero."""


class Case(ABC):
    """One seed's problem. A point x holds all unknowns, in an order of the family's choosing."""

    feasible: np.ndarray
    worth = 1.0  # the solver's objective over the reference's
    is_convex = False
    is_layout = False  # a control is a field of coefficients, so a run may end on its gap
    bounds_state = False
    has_unique_values = False  # the controls are compared, and not the objective alone

    @staticmethod
    @abstractmethod
    def words(seed: int) -> list[str]:
        """The kind of problem, without drawing it."""

    @abstractmethod
    def fingerprint(self) -> list[float]:
        """Numbers that change when the problem does."""

    @abstractmethod
    def first_point(self) -> np.ndarray:
        """The first guess of the controls, within their bounds, and the state that it causes."""

    @abstractmethod
    def objective(self, x: np.ndarray) -> float: ...

    @abstractmethod
    def with_solved_state(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def scaled(self, start: np.ndarray, size: float) -> Scaled:
        """`size` is that of the objective."""

    @abstractmethod
    def problem(self) -> Any:
        """A new ControlProblem, at the first guess."""

    @abstractmethod
    def point(self, result: Any) -> np.ndarray:
        """The x of a result of the latest problem."""

    @abstractmethod
    def infeasibility(self, x: np.ndarray) -> str:
        """What x violates. Empty if x is feasible."""

    def misreport(self, x: np.ndarray, result: Any) -> str:
        """Which of the result's numbers is not that of its point x. Empty if all are."""
        reported, objective = result.objective / self.worth, self.objective(x)
        if abs(reported - objective) <= TOLERANCE * self.size(objective):
            return ""
        return f"reports J = {reported:.9e} at a point where it is {objective:.9e}"

    def size(self, objective: float) -> float:
        """What an error in the objective is relative to."""
        return abs(objective)

    def difference(self, x: np.ndarray, minimum: np.ndarray) -> str:
        """With `has_unique_values`: which control of x is not that of the minimum."""
        return ""


def sums(*arrays: np.ndarray) -> list[float]:
    """For a fingerprint."""
    return [float(np.abs(array[np.isfinite(array)]).sum()) for array in arrays]

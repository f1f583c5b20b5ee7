"""A scalar problem as Ipopt takes it: in pure numbers, with weighted rows."""

import numpy as np
from scipy import sparse

from ..assembly import row_weights
from ..case import Pattern
from .problems import Drawn


class ScaledScalar:
    """y is (x - origin) / unit."""

    def __init__(self, drawn: Drawn, start: np.ndarray, size: float) -> None:
        self._discrete = discrete = drawn.discrete
        self._origin, self._unit, self._units = drawn.origin, drawn.unit, sparse.diags(drawn.unit)
        n, rows, start = discrete.states, len(discrete.free), start.copy()
        start[:n] = np.where(np.isnan(discrete.prescribed), start[:n], discrete.prescribed)
        A, H = discrete.jacobian(start), discrete.hessian(start, 1.0, np.zeros(rows))
        self._patterns = (A.row, A.col), (H.row, H.col)
        self._row_weights = row_weights(A @ self._units, discrete.free)
        self.weight = rows / size  # so that the barrier's share of the objective is about mu

        # Ipopt removes what has equal bounds: Dirichlet nodes, and controls that no form touches.
        moves = np.append(np.isnan(discrete.prescribed), H.diagonal()[n:] != 0)
        moves[A.col[(A.col >= n) & (A.data != 0)]] = True
        self.start, *self.bounds = (
            (np.where(moves, x, start) - self._origin) / self._unit
            for x in (start, *discrete.bounds())
        )
        self.row_bounds = [np.zeros(rows), np.zeros(rows)]

    def point(self, y: np.ndarray) -> np.ndarray:
        return self._origin + self._unit * y

    def objective(self, y: np.ndarray) -> float:
        return self.weight * self._discrete.objective(self.point(y))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        return self.weight * self._unit * self._discrete.gradient(self.point(y))

    def rows(self, y: np.ndarray) -> np.ndarray:
        return self._row_weights * self._discrete.residual(self.point(y))

    def jacobian(self, y: np.ndarray) -> sparse.csr_matrix:
        A = self._discrete.jacobian(self.point(y))
        A.data *= self._row_weights[A.row] * self._unit[A.col]
        return A.tocsr()

    def hessian(self, y: np.ndarray, multipliers: np.ndarray, factor: float) -> sparse.csr_matrix:
        adjoint = multipliers * self._row_weights
        H = self._discrete.hessian(self.point(y), factor * self.weight, adjoint)
        H.data *= self._unit[H.row] * self._unit[H.col]
        return H.tocsr()

    def patterns(self) -> tuple[Pattern, Pattern]:
        return self._patterns

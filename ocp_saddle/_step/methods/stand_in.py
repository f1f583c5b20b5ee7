"""The direct solver for a matrix of which only a sparse stand-in can be factorised."""

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, dot, times
from ..._pde.failures import InnerFailure
from .minres import BackwardError, Direct

_MOST_STEPS = 80  # each keeps two vectors
_REFINED, _USABLE = 1e-12, 0.1  # backward errors, as for the direct solver itself


class DirectOnStandIn(Scope):
    """Generalised conjugate residuals for `matrix`, preconditioned by the factors."""

    def __init__(
        self, matrix: PETSc.Mat, stand_in: PETSc.Mat, units: Array, backward_error: BackwardError
    ) -> None:
        super().__init__()
        self._matrix, self._units, self._backward_error = matrix, units, backward_error
        self._factors = self.own(Direct(stand_in, units, lambda *_: 0.0))
        self.iterations = 0

    def solve(self, rhs: Array, rtol: float, patience: int, last_resort: bool) -> Array:
        comm, weights = self._matrix.comm.tompi4py(), self._units**2
        x, defect, error = np.zeros_like(rhs), rhs.copy(), np.inf
        earlier: list[tuple[Array, Array]] = []
        while error > _REFINED and len(earlier) < _MOST_STEPS:
            step = self._factors.solve(defect, rtol, patience, last_resort)
            image = times(self._matrix, step)
            for old_step, old_image in earlier:
                overlap = dot(comm, weights * old_image, image)
                step, image = step - overlap * old_step, image - overlap * old_image
            if not (length := np.sqrt(dot(comm, weights * image, image))) > 0:
                break
            earlier.append((step / length, image / length))
            amount = dot(comm, weights * image, defect) / length**2
            x, defect = x + amount * step, defect - amount * image
            error = self._backward_error(defect, x, rhs)
        self.iterations = len(earlier)
        if self._backward_error(rhs - times(self._matrix, x), x, rhs) > _USABLE:
            raise InnerFailure("the factorisation is too inexact")
        return x

"""A factorisation of the whole system, with iterative refinement."""

import numpy as np

from ... import linalg
from ..._base.algebra import TINY, Array, log_stage, scale, times, total
from ..._pde.failures import InnerFailure
from ..._pde.krylov import Krylov
from ..._pde.on_arrays import applied
from ..._plan.routes import USABLE_ERROR, Budget
from ...linalg._options import options
from ..system import StepSystem
from .method import WholeSystemMethod

_REFINEMENTS = 4  # at most. Each costs one more substitution
_MOST_ITERATIONS = 80  # of GCR. Each keeps two vectors


class Direct(WholeSystemMethod):
    """A matrix with a dense part has only a sparse stand-in, whose factors precondition GCR."""

    def __init__(self, system: StepSystem) -> None:
        super().__init__(system)
        order, self._units = system.order, system.units
        # MUMPS's own scaling does not cope with all units.
        self._sparse = sparse = scale(order.sparse_matrix(), self._units, self._units)
        with log_stage("preconditioner"):
            self._factors = self.own(linalg.LU(sparse))
            self._factors.set_up("direct_")
        self._true = None if order.sparse_is_exact else order.matrix()
        if self._true is not None:
            layout, prefix = (sparse.getSizes()[0], sparse.comm), "refinement_"
            with options({"ksp_gcr_restart": _MOST_ITERATIONS}, prefix):
                gcr = Krylov(self._times, *layout, prefix, precondition=self._inverse, method="gcr")
            self._gcr = self.own(gcr)

    def _times(self, x: Array) -> Array:
        """Like `_inverse`, for the matrix that is scaled by the units on both sides."""
        if self._true is None:
            return times(self._sparse, x)
        return self._units * times(self._true, self._units * x)

    def _inverse(self, load: Array) -> Array:
        image = applied(self._factors, load, self._sparse)
        if total(self._sparse.comm.tompi4py(), ~np.isfinite(image)):
            raise InnerFailure("the factorisation broke down")
        return image

    def _solve(self, rhs: Array, rtol: float, budget: Budget) -> Array:
        units, x, error = self._units, np.zeros_like(rhs), 1.0
        defect = load = units * rhs
        for _ in range(_REFINEMENTS):
            with log_stage("linear solve"):
                x += self._correction(defect, 100 * TINY / error)
            defect = load - self._times(x)
            error = self.system.backward_error(defect / units, units * x, rhs)
            if error <= TINY or self.iterations[-1] >= _MOST_ITERATIONS:
                break
        if not error <= USABLE_ERROR:
            raise InnerFailure("the factorisation is too inexact")
        return units * x

    def _correction(self, defect: Array, rtol: float) -> Array:
        """GCR's `rtol` is relative to the load, which is far below the terms of a row."""
        if self._true is None:
            self.iterations[-1] = 1
            return self._inverse(defect)
        correction = self._gcr.solve(defect, min(rtol, 0.1), _MOST_ITERATIONS - self.iterations[-1])
        self.iterations[-1] += self._gcr.iterations
        return correction

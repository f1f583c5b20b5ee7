"""GMRES, run once on a probe and then repeated with the same coefficients on every load.

That is a fixed polynomial in the preconditioned matrix, so it is linear and has an exact transpose.
Unlike Chebyshev's, it needs no bounds on the spectrum, which may be complex.
"""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, dot, summed, times
from .on_arrays import OnArrays

_MOST_SWEEPS = 30  # more reach the accuracy on harder operators, and each keeps one vector
_EXHAUSTED = 1e-10  # the share of a vector that orthogonalisation leaves in a complete Krylov space


class Polynomial(OnArrays):
    """As many sweeps as reduce the probe's error to `accuracy`, in the norm with these `weights`.

    `groups` label the entries. The probe has equal shares in each, half rough and half smooth.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        sweep: OnArrays,
        weights: Array,
        groups: list[Array],
        accuracy: float,
    ) -> None:
        super().__init__()
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._weights, self._groups, self._accuracy = weights, groups, accuracy
        self.children[""] = self.sweep = sweep
        self._recurrence, self._coefficients = np.zeros((1, 0)), np.zeros(0)

    def set_up(self, prefix: str) -> None:
        super().set_up(prefix)
        if not len(self._coefficients):
            self._fit(self._probe())

    def _unit(self, x: Array) -> Array:
        return x / (np.sqrt(dot(self._comm, x, self._weights * x)) or 1.0)

    def _probe(self) -> Array:
        noise = np.random.default_rng(self._comm.rank).standard_normal((2, len(self._weights)))
        rough = noise[0] / np.sqrt(self._weights)
        smooth = self.sweep.solve(noise[1] * np.sqrt(self._weights) * self._groups[0], False)
        return self._unit(sum(self._unit(x * own) for x in (rough, smooth) for own in self._groups))

    def _next(self, x: Array, transpose: bool) -> Array:
        return self.sweep.solve(times(self._matrix, x, transpose=transpose), transpose)

    def _fit(self, probe: Array) -> None:
        """Arnoldi's method."""
        basis = np.empty((_MOST_SWEEPS + 1, len(probe)))
        H, basis[0] = np.zeros((_MOST_SWEEPS + 1, _MOST_SWEEPS)), probe
        for k in range(1, _MOST_SWEEPS + 1):
            x = self._next(basis[k - 1], False)
            for _ in range(2):
                shares = summed(self._comm, basis[:k] @ (self._weights * x))
                x -= shares @ basis[:k]
                H[:k, k - 1] += shares
            H[k, k - 1] = np.sqrt(dot(self._comm, x, self._weights * x))
            self._recurrence, first = H[: k + 1, :k], np.eye(k + 1)[0]
            if not np.isfinite(H).all():
                self._coefficients = np.full(k, np.nan)  # the Krylov method outside reports it
                return
            self._coefficients = np.linalg.lstsq(self._recurrence, first, rcond=None)[0]
            error = np.linalg.norm(first - self._recurrence @ self._coefficients)
            if error <= self._accuracy or H[k, k - 1] <= _EXHAUSTED * np.abs(H).max():
                break
            basis[k] = x / H[k, k - 1]

    def solve(self, load: Array, transpose: bool) -> Array:
        H, basis = self._recurrence, np.empty((len(self._coefficients), len(load)))
        basis[0] = self.sweep.solve(load, transpose)
        for k in range(1, len(basis)):
            basis[k] = (self._next(basis[k - 1], transpose) - H[:k, k - 1] @ basis[:k]) / H[
                k, k - 1
            ]
        return self._coefficients @ basis

"""The directions in which the Hessian H differs from the prior P, by a randomised block Lanczos
method on P^-1 (H - P). Their number depends on the data, and not on the mesh."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array, dot, summed

Operator = Callable[[Array], Array]

# Random vectors. More find eigenvalues of a higher multiplicity sooner, in more products.
_BLOCK = 6
# An eigenvalue below this changes the variance in its direction by as small a share. The search
# ends after two blocks without a larger one, which leaves about its fourth power in a covariance.
_NEGLIGIBLE = 1e-2
_LOST = 1e-10  # of a vector's length: what orthogonalisation leaves of one that the basis spans


class Subspace:
    """`V` has rows that are orthonormal under P, and T = V H V^T."""

    def __init__(
        self,
        comm: MPI.Comm,
        H: Operator,
        P: Operator,
        P_inverse: Operator,
        noise: Callable[[], Array],
    ) -> None:
        self._comm, self._H, self._P, self._P_inverse, self._noise = comm, H, P, P_inverse, noise
        self._rows = np.empty((3, 0, len(noise())))  # V, P V and H V
        self.size, self.is_complete = 0, False

    @property
    def V(self) -> Array:
        return self._rows[0, : self.size]

    @property
    def T(self) -> Array:
        T = summed(self._comm, self.V @ self._rows[2, : self.size].T)
        return (T + T.T) / 2

    def add(self, v: Array) -> bool:
        """False if the basis spans v already."""
        V, PV = self._rows[:2, : self.size]
        removed = 0.0
        for _ in range(2):
            shares = summed(self._comm, PV @ v)
            v, removed = v - shares @ V, removed + shares @ shares
        if not (square := dot(self._comm, v, Pv := self._P(v))) > _LOST**2 * removed:
            return False
        if self.size == self._rows.shape[1]:
            room = np.empty((3, max(self.size, 4 * _BLOCK), len(v)))
            self._rows = np.concatenate([self._rows, room], axis=1)
        v, Pv = v / np.sqrt(square), Pv / np.sqrt(square)
        self._rows[:, self.size] = v, Pv, self._H(v)
        self.size += 1
        return True

    def grow(self, unknowns: int, most: int) -> None:
        """From the vectors so far and some random ones, until the eigenvalues are negligible."""
        first, quiet_blocks = 0, -1  # random vectors alone may seem quiet by chance
        self._fill(self.size + _BLOCK, unknowns)
        while self.size < min(unknowns, most) and quiet_blocks < 2:
            last, largest = self.size, 0.0
            for k in range(first, last):
                load = self._rows[2, k] - self._rows[1, k]
                image = self._P_inverse(load)
                largest = max(largest, dot(self._comm, image, load))
                if self.size < unknowns:
                    self.add(image)
            self._fill(last + _BLOCK, unknowns)
            is_quiet = largest <= _NEGLIGIBLE**2
            first, quiet_blocks = last, quiet_blocks + 1 if is_quiet else 0
        self.is_complete = self.size >= unknowns or quiet_blocks >= 2

    def _fill(self, size: int, unknowns: int) -> None:
        for _ in range(min(size, unknowns) - self.size):
            self.add(self._noise())

"""Sorts the combinations of a few modes into those that some linear map feels, and the rest."""

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array, ratio, total


class Sieve:
    """`modes` has a row for each mode. A combination is unfelt if its images are all rounding."""

    def __init__(self, comm: MPI.Comm, modes: Array) -> None:
        self._comm, self.modes = comm, modes
        self._triangle, self._maps = np.zeros((len(modes),) * 2), 0  # R of the images' QR factors

    def add(self, images: Array, noise: Array | float) -> None:
        """`images` has a row for each mode, and `noise` is what rounding may leave in a column."""
        noise = np.broadcast_to(noise, images.shape[1:])
        if total(self._comm, ~np.isfinite(images)) or total(self._comm, ~np.isfinite(noise)):
            self.feel_all()
            return
        scaled = images * ratio(1.0, noise) / np.sqrt(total(self._comm, noise > 0) or 1.0)
        own = np.linalg.qr(np.vstack([scaled.T, np.zeros_like(self._triangle)]), mode="r")
        stacked = np.vstack([self._triangle, *self._comm.allgather(own)])
        self._triangle, self._maps = np.linalg.qr(stacked, mode="r"), self._maps + 1

    def feel_all(self) -> None:
        self._triangle = np.eye(len(self.modes)) / np.finfo(float).eps

    @property
    def all_felt(self) -> bool:
        return not len(self.split()[1])

    def split(self) -> tuple[Array, Array]:
        """Bases of the felt combinations, and of the unfelt ones."""
        if not len(self.modes):
            return self.modes, self.modes
        _, sizes, rotation = np.linalg.svd(self._triangle)
        felt = sizes > np.sqrt(self._maps)
        modes = self.modes if felt.all() or not felt.any() else rotation @ self.modes
        return modes[felt], modes[~felt]

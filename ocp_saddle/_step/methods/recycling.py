"""Lets conjugate gradients profit from their solves with earlier, similar matrices."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array
from ..._plan.limits import most_vectors

_MOST_PAIRS = 150  # more remember more directions, at two vectors each


class Recycling:
    """A limited-memory BFGS update of a preconditioner, with a block of pairs from each solve."""

    def __init__(self) -> None:
        self._blocks: list[tuple[Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def remember(self, directions: Array, images: Array, size: int) -> None:
        """Rows that are orthonormal under the matrix, and their images. `size` is a whole row's."""
        if len(directions):
            self._blocks.append((directions.copy(), images.copy()))
        while sum(len(d) for d, _ in self._blocks) > min(_MOST_PAIRS, most_vectors(6 * size)):
            self._blocks.pop(0)

    def forget(self) -> None:
        self._blocks.clear()

    def apply(self, inverse: Callable[[Array], Array], load: Array, comm: MPI.Comm) -> Array:
        shares: list[np.ndarray] = []
        for directions, images in reversed(self._blocks):
            shares.append(comm.allreduce(directions @ load))
            load = load - shares[-1] @ images
        x = inverse(load)
        for (directions, images), share in zip(self._blocks, reversed(shares), strict=True):
            x += (share - comm.allreduce(images @ x)) @ directions
        return x

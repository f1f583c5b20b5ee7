"""Brings steady Constants and constraints into the inverse of the last Schur complement S.

Each is a dense column or row, which no sparse approximation can hold. There are few of them.
"""

from collections.abc import Callable

import numpy as np

from ... import linalg
from ..._base.algebra import Array, dot, summed
from ..._base.fields import Nodes
from ..._pde.on_arrays import OnArrays, applied_to

_STIFFEST = 1e10  # the most that a Constant may add to S. More would cancel the inverse's digits
# Conjugate gradients for a constraint's vector stop once a step lowers its energy by less than
# this share, or after that many steps. More accuracy saves MINRES iterations, and costs as many.
_SETTLED, _MOST_STEPS = 0.03, 25


class _Corrected(OnArrays):
    """Q + sum of weight z z^T, with the vectors z found once Q is set up."""

    def __init__(self, inner: linalg.Inverse, state: Nodes) -> None:
        super().__init__()
        self.children[""], self._state = inner, state
        self._vectors: Array | None = None
        self._weights = np.zeros(0)

    def _inner(self, load: Array) -> Array:
        return applied_to(
            self.children[""], load, self._state.layout.sizes, self._state.comm, False
        )

    def solve(self, load: Array, transpose: bool) -> Array:
        assert self._vectors is not None
        amounts = self._weights * summed(self._state.comm, self._vectors @ load)
        return self._inner(load) + amounts @ self._vectors


class WithConstants(_Corrected):
    """(Q^-1 + U^T U)^-1, for the rows of U that `columns` gives."""

    def __init__(self, inner: linalg.Inverse, state: Nodes, columns: Callable[[], Array]) -> None:
        super().__init__(inner, state)
        self._columns = columns

    def set_up(self, prefix: str) -> None:
        super().set_up(prefix)
        if self._vectors is None:
            U = self._columns()
            images = np.array([self._inner(column) for column in U])
            gram = summed(self._state.comm, U @ images.T)
            values, vectors = np.linalg.eigh((gram + gram.T) / 2)
            values = np.maximum(values, 0.0)
            self._vectors = vectors.T @ images
            self._weights = -1 / (1 + values + values / _STIFFEST)


class WithConstraints(_Corrected):
    """Q inverts S without the rows of the constraints. With Z = [-Q S_01; 1], the whole inverse is
    Q + Z (Z^T S Z)^-1 Z^T, which stays definite however inexact Z is."""

    def __init__(self, inner: linalg.Inverse, state: Nodes, S: Callable[[Array], Array]) -> None:
        super().__init__(inner, state)
        self._S, self._core = S, ~state.border

    def _inner(self, load: Array) -> Array:
        return super()._inner(load * self._core) * self._core

    def set_up(self, prefix: str) -> None:
        super().set_up(prefix)
        if self._vectors is not None:
            return
        state, count = self._state, self._state.layout.parts[1].sizes[1]
        Z, images = np.zeros((2, count, len(state.free)))
        if state.comm.rank == 0:
            Z[:, -count:] = np.eye(count)
        for z, image in zip(Z, images, strict=True):
            image[:] = self._lower_energy(z)
        gram = summed(state.comm, Z @ images.T)
        units = np.abs(np.diag(gram)) ** -0.5
        values, vectors = np.linalg.eigh(units[:, None] * (gram + gram.T) / 2 * units)
        self._vectors = (vectors.T * units) @ Z
        self._weights = 1 / np.maximum(values, 1 / _STIFFEST)

    def _lower_energy(self, z: Array) -> Array:
        """Change z off the border, in place, so that z . S z falls. Returns S z."""
        comm, image = self._state.comm, self._S(z)
        direction, before = np.zeros_like(z), np.inf
        for _ in range(_MOST_STEPS):
            descent = -self._inner(image)
            if (slope := -dot(comm, descent, image)) <= 0:
                break
            direction, before = descent + slope / before * direction, slope
            change = self._S(direction)
            length = slope / dot(comm, direction, change)
            z += length * direction
            image += length * change
            if length * slope < _SETTLED * dot(comm, z, image):
                break
        return image

"""The few modes along which a singular PDE leaves state or adjoint undetermined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .algebra import Array, summed


class Modes:
    """Of the state at one step. Its projections are orthogonal in the lumped `mass`, and act on
    each of the `steps` with which an array begins."""

    def __init__(self, comm: MPI.Comm, groups: Sequence[Array], mass: Array) -> None:
        self._comm, self.count = comm, sum(map(len, groups))
        if self.count:
            self._modes = np.vstack(groups)
            loads = self._modes * mass
            gram = summed(comm, loads @ self._modes.T)
            units = np.diag(gram) ** -0.5
            inverse = units[:, None] * np.linalg.inv(units[:, None] * gram * units) * units
            self._loads = inverse @ loads  # each has the net load one for its own mode alone

    def from_values(self, values: Array, steps: int = 1) -> Array:
        """A state or an adjoint without these modes."""
        return self._without(values, steps, self._loads, self._modes) if self.count else values

    def from_loads(self, loads: Array, steps: int = 1) -> Array:
        """Loads without their net load on these modes."""
        return self._without(loads, steps, self._modes, self._loads) if self.count else loads

    def _without(self, values: Array, steps: int, measures: Array, parts: Array) -> Array:
        values, size = values.copy(), parts.shape[1]
        rows = values[: steps * size].reshape(steps, size)
        rows -= summed(self._comm, rows @ measures.T) @ parts
        return values


class Floating(NamedTuple):
    """Of the fields that nothing holds or pins."""

    modes: Modes  # for which K is singular at the first guess
    balanced: Modes  # z^T K = 0 and z^T B = 0 at every point: the adjoint is undetermined
    still: Modes  # balanced, and K z = 0 too: a solve with K leaves them out
    idle: Modes  # nothing feels them: the state is undetermined

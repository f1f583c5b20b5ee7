"""The values that a field's bounds take."""

from typing import NamedTuple

import numpy as np
from dolfinx.fem import Function
from mpi4py import MPI

from ..._discrete.nodal import owned

Pair = tuple[Function, Function]

_ROUNDING = 1e-10  # a bound whose values differ by less than this share is shown as one number


class Range(NamedTuple):
    least: float
    most: float

    @property
    def varies(self) -> bool:
        return self.most - self.least > _ROUNDING * max(abs(self.least), abs(self.most))

    def __str__(self) -> str:
        return f"{self.least:.3g} to {self.most:.3g}" if self.varies else f"{self.least:.6g}"


def bound_ranges(bounds: Pair | None) -> dict[int, Range]:
    """Of the lower (-1) and the upper bound (+1), if it is finite anywhere. Collective."""
    ranges = {}
    for sign, bound in zip((-1, 1), bounds or (), strict=False):
        space, values = bound.function_space, owned(bound)
        values = values[np.isfinite(values)]
        least = space.mesh.comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
        most = space.mesh.comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
        if least <= most:
            ranges[sign] = Range(least, most)
    return ranges

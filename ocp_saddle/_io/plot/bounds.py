"""The values that a field's bounds take."""

from typing import NamedTuple

import numpy as np
from dolfinx.fem import Function
from mpi4py import MPI

Pair = tuple[Function, Function]


class Range(NamedTuple):
    least: float
    most: float

    @property
    def varies(self) -> bool:
        return self.most - self.least > 1e-10 * max(abs(self.least), abs(self.most))

    def __str__(self) -> str:
        return f"{self.least:.3g} to {self.most:.3g}" if self.varies else f"{self.least:.6g}"


def bound_ranges(bounds: Pair | None) -> dict[int, Range]:
    """Of the lower (-1) and the upper bound (+1), if it is finite anywhere. Collective."""
    ranges = {}
    for sign, bound in zip((-1, 1), bounds or (), strict=False):
        space = bound.function_space
        values = bound.x.array[: space.dofmap.index_map.size_local]
        values = values[np.isfinite(values)]
        least = space.mesh.comm.allreduce(float(values.min(initial=np.inf)), op=MPI.MIN)
        most = space.mesh.comm.allreduce(float(values.max(initial=-np.inf)), op=MPI.MAX)
        if least <= most:
            ranges[sign] = Range(least, most)
    return ranges

"""The least and the greatest values of a field, its active set and its bounds."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .subjects import BOUND

_ROUNDING = 1e-10  # a bound whose values differ by less than this share is shown as one number


class Range(NamedTuple):
    least: float
    most: float

    @property
    def varies(self) -> bool:
        return self.most - self.least > _ROUNDING * max(abs(self.least), abs(self.most))

    def __str__(self) -> str:
        return f"{self.least:.3g} to {self.most:.3g}" if self.varies else f"{self.least:.6g}"


def extremes(comm: MPI.Comm, nodal: np.ndarray) -> np.ndarray:
    """[component, column, (least, most)] of the finite values, or else NaN. Collective."""
    finite = np.isfinite(nodal)
    ends = np.stack([x.max(axis=0, where=finite, initial=-np.inf) for x in (-nodal, nodal)], -1)
    comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return np.where(np.isfinite(ends), ends * [-1, 1], np.nan)


def bound_ranges(ends: np.ndarray) -> dict[int, Range]:
    """Of the lower (-1) and the upper bound (+1) in any `extremes`, if it is finite anywhere."""
    ranges = {}
    for sign, column in BOUND.items():
        values = ends[..., column, :]
        if (values := values[np.isfinite(values)]).size:
            ranges[sign] = Range(float(values.min()), float(values.max()))
    return ranges

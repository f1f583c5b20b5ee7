"""A user's points, and the shapes of the arrays that go with them."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.algebra import TINY, Array
from ..._base.errors import InputError
from ..._base.parallel import collective_errors, on_any_rank
from ..._base.user_arrays import as_numbers


def points_of(given: Any, owner: str, dimension: int, comm: MPI.Comm) -> Array:
    """A row of `dimension` coordinates for each point. Errors name their `owner`. Collective."""
    with collective_errors(comm):
        points = finite_points(given, owner)
    points = same_on_all_ranks(points, "points", comm, owner)
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim == 2 and points.shape[1] == 3 and not points[:, dimension:].any():
        points = points[:, :dimension]
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(
            f"the points of {owner} must have the shape (count, {dimension}), not {points.shape}"
        )
    return points


def finite_points(given: Any, owner: str) -> Array:
    points = as_numbers(given, f"the points of {owner}")
    if not np.isfinite(points).all():
        raise InputError(f"{owner} needs finite points, with no coordinate missing")
    return points


def same_on_all_ranks(array: Array, name: str, comm: MPI.Comm, owner: str) -> Array:
    first = comm.bcast(array)
    alike = first.shape == array.shape and np.allclose(array, first, TINY, 0.0, equal_nan=True)
    if on_any_rank(comm, not alike):
        raise InputError(f"{owner} needs the same {name} on every rank")
    return first


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(n for n in shape if n != 1)

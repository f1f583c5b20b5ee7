"""PointMisfit as the user states it, and the shapes of its points and readings."""

from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from ...._base.algebra import Array
from ...._base.errors import InputError
from ...._base.parallel import collective_errors, on_any_rank
from ...._base.user_arrays import as_numbers
from ...spaces.describe import describe
from .weights import Weighted

_ALIKE = 1e-12  # the relative difference up to which two ranks hold the same array


class PointMisfit(Weighted):
    """weight / 2 times the sum of (u(x_i) - values_i)^2, as a term of the objective.

    `u` is the state or a part of it. `points` has a row for each point, and `values` an entry, or
    for a vector a row. Under time, `values` has that for each of the steps 1, ..., N. A reading
    that is NaN or masked is missing. All ranks pass the same arrays. `values` and `weight` may be
    changed between solves.
    """

    _settable = ("values", "weight")
    u: Any
    points: Array
    values: Any

    def __init__(self, u: Any, points: Any, values: Any, weight: Any = 1.0) -> None:
        if not isinstance(u, ufl.core.expr.Expr):
            raise InputError(f"PointMisfit needs the state or a part of it, not {describe(u)}")
        super().__init__(weight)
        points = _finite_points(points, "PointMisfit")
        points.flags.writeable = False
        vars(self).update(u=u, points=points, values=self._checked("values", values))

    def _checked(self, name: str, value: Any) -> Any:
        if name != "values":
            return super()._checked(name, value)
        # Written into a plain array, a masked reading would become a number.
        return np.ma.array(_finite_or_missing(value))


def points_of(given: Any, owner: str, dimension: int, comm: MPI.Comm) -> Array:
    """A row of `dimension` coordinates for each point. Errors name their `owner`. Collective."""
    with collective_errors(comm):
        points = _finite_points(given, owner)
    points = _same_on_all_ranks(points, "points", comm, owner)
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim == 2 and points.shape[1] == 3 and not points[:, dimension:].any():
        points = points[:, :dimension]
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(
            f"the points of {owner} must have the shape (count, {dimension}), not {points.shape}"
        )
    return points


def readings_of(
    misfit: PointMisfit,
    steps: int | None,
    points: int,
    width: int,
    comm: MPI.Comm,
    experiments: int | None = None,
) -> Array:
    """The values as they are now, by step, point and component. Collective."""
    with collective_errors(comm):
        values = _finite_or_missing(misfit.values)
    values = _same_on_all_ranks(values, "values", comm, "PointMisfit")
    shape = (*(n for n in (experiments, steps) if n), points) + (width,) * (width > 1)
    if values.ndim == 0:
        values = np.broadcast_to(values, shape)
    if tuple(n for n in values.shape if n != 1) != tuple(n for n in shape if n != 1):
        rows = ", with a row for each of the steps 1, ..., N" * (steps is not None)
        rows += ", and a first axis for the experiments" * (experiments is not None)
        raise InputError(
            f"the values of PointMisfit must have the shape {shape}{rows}, not {values.shape}"
        )
    return values.reshape(-1, points, width)


def _finite_points(given: Any, owner: str) -> Array:
    points = as_numbers(given, f"the points of {owner}")
    if not np.isfinite(points).all():
        raise InputError(f"{owner} needs finite points, with no coordinate missing")
    return points


def _finite_or_missing(given: Any) -> Array:
    values = as_numbers(given, "the values of PointMisfit")
    if np.isinf(values).any():
        raise InputError("PointMisfit needs values that are finite, or NaN where they are missing")
    if values.size and np.isnan(values).all():
        raise InputError("all values of PointMisfit are missing, so there is nothing to fit")
    return values


def _same_on_all_ranks(array: Array, name: str, comm: MPI.Comm, owner: str) -> Array:
    first = comm.bcast(array)
    alike = first.shape == array.shape and np.allclose(array, first, _ALIKE, 0.0, equal_nan=True)
    if on_any_rank(comm, not alike):
        raise InputError(f"{owner} needs the same {name} on every rank")
    return first

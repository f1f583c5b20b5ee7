"""PointMisfit as the user states it, and the shapes and times of readings."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ...._base.algebra import Array
from ...._base.errors import InputError
from ...._base.parallel import collective_errors
from ...._base.user_arrays import as_numbers, first_date, is_array
from ...input.clock import Clock
from ...input.time import Time
from ...input.unknowns import Unknowns
from ...sampling.points import finite_points, same_on_all_ranks, squeezed
from ...spaces.describe import describe
from .weights import Weighted

# A reading is taken at a step if it is this near: a share of the whole span, and roundings.
_NEAR, _ROUNDINGS = 1e-12, 4


class PointMisfit(Weighted):
    """weight / 2 times the sum of (u(x_i) - values_i)^2, as a term of the objective.

    `u` is the state, or an expression in it such as a strain. `points` has a row for each point,
    and `values` an entry, or for a vector a row. Under time, `values` has that for each of the
    steps 1, ..., N or 0, ..., N, or else for each of a logger's own `times`. An axis for the
    experiments comes first. A reading that is NaN or masked is missing. `weight` may be an array,
    by point or by reading. All ranks pass the same arrays. `values` and `weight` may be changed
    between solves.
    """

    _settable = ("values", "weight")
    u: Any
    points: Array
    values: Any
    times: Array | None
    first_date: Any

    def __init__(
        self, u: Any, points: Any, values: Any, weight: Any = 1.0, *, times: Any = None
    ) -> None:
        if not isinstance(u, ufl.core.expr.Expr) or isinstance(u, ufl.classes.Condition):
            raise InputError(f"PointMisfit needs the state or an expression, not {describe(u)}")
        if u.ufl_free_indices or ufl.algorithms.extract_arguments(u):
            raise InputError("PointMisfit needs an expression with no test function or free index")
        super().__init__(weight)
        points = finite_points(points, "PointMisfit")
        points.flags.writeable = False
        vars(self).update(u=u, points=points, values=self._checked("values", values))
        vars(self).update(times=None, first_date=None)
        if times is not None:
            vars(self).update(times=_finite_times(times), first_date=first_date(times))

    def _checked(self, name: str, value: Any) -> Any:
        if name == "values":
            # Written into a plain array, a masked reading would become a number.
            return np.ma.array(finite_or_missing(value, "PointMisfit"))
        if is_array(value):
            return as_numbers(value, "the weight of PointMisfit")
        return super()._checked(name, value)


class Schedule:
    """Which rows of the readings belong to each step. `rows` is None for one set of readings."""

    def __init__(self, misfit: Any, unknowns: Unknowns, time: Time | None, final: bool):
        runs, comm = unknowns.experiments, unknowns.mesh.comm
        self.owner = type(misfit).__name__
        self.experiments = None if runs is None else runs.count
        self.times: Array | None = None  # the logger's own, on the clock of the time grid
        self.rows = None if time is None or final else len(time.lengths)
        if getattr(misfit, "times", None) is None:
            return
        if time is None or final:
            cause = "is a final term" if final else "the problem has no time="
            raise InputError(f"PointMisfit has times=, but {cause}")
        times, grid = same_on_all_ranks(misfit.times, "times", comm, "PointMisfit"), time.grid
        if misfit.first_date is not None and time.first_date is not None:
            firsts = [time.first_date, misfit.first_date]
            times = times + as_numbers(firsts, "the time grid and times=", dates=True)[1]
        elif misfit.first_date is not None:
            times = times + grid[0]
        near = _NEAR * np.ptp(grid) + _ROUNDINGS * np.spacing(np.abs(grid).max())
        if len(outside := np.flatnonzero((times < grid[0] - near) | (times > grid[-1] + near))):
            raise InputError(
                f"times[{outside[0]}] = {times[outside[0]]:g} of PointMisfit lies outside the time "
                f"grid, which runs from {grid[0]:g} to {grid[-1]:g}"
            )
        self.rows, self.times = len(times), times
        self._steps = np.searchsorted(grid, times - near).clip(1, len(grid) - 1)
        start, end = grid[self._steps - 1], grid[self._steps]
        self._shares = np.where(end - times > near, (times - start) / (end - start), 1.0).clip(0, 1)

    def at(self, clock: Clock) -> tuple[Array, Array, float]:
        """The current step's rows; the share of that step in each, beside the step before; and a
        factor for their weights, by which a reading on the logger's own clock counts once."""
        if self.times is None:
            return np.array([clock.n - 1 if self.rows else 0]), np.ones(1), 1.0
        rows = np.flatnonzero(self._steps == clock.n)
        return rows, self._shares[rows], 1 / clock.weight()


class Readings(NamedTuple):
    """By experiment, row, point and component. A missing reading has the weight zero."""

    values: Array
    weights: Array


def readings_of(
    values: Any, weight: Any, schedule: Schedule, shape: tuple[int, ...], comm: MPI.Comm
) -> Readings:
    """As they are now. `shape` is that of one row: by point, then as the expression. Collective."""
    owner = schedule.owner
    with collective_errors(comm):
        values = finite_or_missing(values, owner)
    values = same_on_all_ranks(values, "values", comm, owner)
    weights = same_on_all_ranks(weight if is_array(weight) else np.ones(()), "weight", comm, owner)
    values = _by_row(values, "values", schedule, shape, repeats=False)
    weights = _by_row(weights, "weight", schedule, shape, repeats=True)
    weights = np.where(np.isnan(values), 0.0, weights)
    if not np.all((weights >= 0) & (weights < np.inf)):
        raise InputError(f"the weight of {owner} must be finite and not negative at each reading")
    return Readings(values, weights)


def _by_row(
    array: Array, name: str, schedule: Schedule, row: tuple[int, ...], repeats: bool
) -> Array:
    """As in `Readings`. An array that `repeats` may lack leading axes, have the length one along
    any axis, or have an entry for each point."""
    runs = (schedule.experiments,) if schedule.experiments else ()
    shape = (*runs, schedule.rows, *row) if schedule.rows else (*runs, *row)
    leading, by_step = len(shape) - len(row), schedule.rows and schedule.times is None
    wholes = [shape] + ([(*runs, shape[len(runs)] + 1, *row)] if by_step else [])
    shapes = wholes if array.ndim else [()]
    if repeats:
        shapes = [*shapes, *(x[axis + 1 :] for x in wholes for axis in range(leading))]
        shapes.append(row[:1] + (1,) * (len(row) - 1))
    fits = [x for x in shapes if squeezed(x) == squeezed(array.shape)]
    for whole in wholes if repeats and array.ndim == len(shape) else ():
        if all(n in (1, m) for n, m in zip(array.shape, whole, strict=True)):
            fits = [array.shape]
    if not fits:
        hint = ", with a row for each of its times" * (schedule.times is not None)
        hint += ", with a row for each of the steps 1, ..., N or 0, ..., N" * bool(by_step)
        hint += ", and a first axis for the experiments" * len(runs)
        hint += ", or an entry for each point" * (repeats and len(shape) > 1)
        raise InputError(
            f"the {name} of {schedule.owner} must have the shape {shape}{hint}, not {array.shape}"
        )
    array = array.reshape((1,) * (len(shape) - len(fits[0])) + fits[0])
    if by_step and array.shape[len(runs)] > shape[len(runs)]:
        array = np.delete(array, 0, axis=len(runs))
    axes = (schedule.experiments or 1, schedule.rows or 1, row[0] if row else 1, -1)
    return np.broadcast_to(array, shape).reshape(axes)


def _finite_times(given: Any) -> Array:
    times = as_numbers(given, "the times of PointMisfit", dates=True)
    if not times.size or len(squeezed(times.shape)) > 1 or not np.isfinite(times).all():
        raise InputError("the times of PointMisfit must be one sequence, with no entry missing")
    times = times.flatten()
    times.flags.writeable = False
    return times


def finite_or_missing(given: Any, owner: str) -> Array:
    values = as_numbers(given, f"the values of {owner}")
    if np.isinf(values).any():
        raise InputError(f"{owner} needs values that are finite, or NaN where they are missing")
    if values.size and np.isnan(values).all():
        raise InputError(f"all values of {owner} are missing, so there is nothing to fit")
    return values

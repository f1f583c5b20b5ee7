"""The values that a Function or Constant takes at each time, or in each experiment."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..._base.parallel import collective_errors, on_any_rank
from ..._base.user_arrays import as_numbers, by_position, is_array
from ..spaces.describe import appears_in, describe
from ..spaces.values import SpaceData, owned


class Series:
    """`values` is an array with an entry for each time of `grid`, or a callable of t."""

    _argument = "t"

    def __init__(self, data: Any, values: Any, grid: Array, mesh: Any) -> None:
        if not isinstance(data, fem.Function | fem.Constant):
            raise InputError(f"a series needs a Function or a Constant, not {describe(data)}")
        self._data, self.values, self._grid, self._comm = data, values, grid, mesh.comm
        name = getattr(data, "name", None)
        self.name = f"the series for {repr(name) if name else 'a Constant'}"
        if isinstance(values, ufl.core.expr.Expr | ufl.Form) or not (
            callable(values) or is_array(values) or isinstance(values, Mapping)
        ):
            raise InputError(
                f"a series needs a sequence of values or a callable of {self._argument}, "
                f"not {describe(values)}"
            )
        if not callable(values):
            self._listed()

    def entries(self) -> Iterable[Any]:
        """Lazily, as a callable may return the same Function each time, with new values."""
        values = self.values
        return map(values, self._grid.tolist()) if callable(values) else self._listed()

    def table(self, refused: Sequence[Any] = ()) -> Array:
        """A row for each entry of the grid, from the values as they are now. These must not hold
        the Functions and Constants in `refused`. Collective."""
        row = self._of_constant if isinstance(self._data, fem.Constant) else self._of_function
        rows = []
        for n, value in enumerate(self.entries()):
            name = f"{self.name}, {self._place(n)},"
            if refused and appears_in(value, *refused):
                raise InputError(
                    f"{name} holds an unknown, the time or another series: write that in the form"
                )
            rows.append(row(value, name))
        table = np.array(rows)
        own_gaps = np.flatnonzero(np.isnan(table).any(axis=tuple(range(1, table.ndim))))
        if gaps := sorted(set(self._comm.allreduce(own_gaps.tolist()))):
            others = f", and at {len(gaps) - 1} more" * (len(gaps) > 1)
            raise InputError(
                f"{self.name} has a gap {self._exact_place(gaps[0])}{others}: "
                "a value is missing or NaN. Fill it in; only PointMisfit can leave readings out"
            )
        return table

    def _place(self, n: int) -> str:
        return f"at step {n}"

    def _exact_place(self, n: int) -> str:
        return f"at step {n} (t = {self._grid[n]:g})"

    def _places(self, count: int) -> str:
        return f"{count} times t_0, ..., t_{count - 1}"

    def _listed(self) -> list[Any]:
        values, count = self.values, len(self._grid)
        if len(values) != count:
            raise InputError(
                f"{self.name} has the wrong length: {len(values)} values for the "
                f"{self._places(count)}"
            )
        if not isinstance(values, Mapping):
            return by_position(values)
        if set(values) != set(range(count)):
            raise InputError(f"{self.name} is a dict, whose keys must be 0, ..., {count - 1}")
        return [values[n] for n in range(count)]

    def _of_constant(self, value: Any, name: str) -> Array:
        shape = self._data.value.shape
        with collective_errors(self._comm, name):
            numbers = as_numbers(value.value if isinstance(value, fem.Constant) else value, name)
            if numbers.size == 1:  # also a row of a table with one column
                return np.full(shape, numbers.item())
            if numbers.shape != shape[len(shape) - numbers.ndim :]:
                raise InputError(f"{name} must have the shape {shape}, not {numbers.shape}")
        return np.broadcast_to(numbers, shape)

    def _of_function(self, value: Any, name: str) -> Array:
        data, space = self._data, self._data.function_space
        own = len(owned(data))
        is_nodal = is_array(value) and len(value) in (own, len(data.x.array))
        if on_any_rank(self._comm, not is_nodal):
            return SpaceData(value, space, name).values()
        with collective_errors(self._comm, name):
            numbers = as_numbers(value, name)
            if numbers.size != len(numbers):
                raise InputError(f"{name} must be flat like x.array, not of shape {numbers.shape}")
        return numbers.ravel()[:own]


class ExperimentSeries(Series):
    """Its grid holds the numbers of the experiments."""

    _argument = "the experiment's number"

    def _place(self, n: int) -> str:
        return f"in experiment {n}"

    _exact_place = _place

    def _places(self, count: int) -> str:
        return f"{count} experiments"

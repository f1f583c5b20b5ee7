"""Sets the data of the forms to those of one step. Steps count from 1; a steady problem has one."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.algebra import Array, total
from ..._base.errors import InputError
from ..._base.parallel import collective_errors
from ..spaces.values import SpaceData, owned, write
from .time import Time
from .unknowns import Unknowns


class Clock:
    def __init__(self, time: Time | None, unknowns: Unknowns) -> None:
        self._time, self.step = time, 0
        self.weights = np.ones(1) if time is None else time.lengths
        self.steps, self.times = len(self.weights), None if time is None else time.grid
        self._tables: dict[Any, Array] = {}  # a row for each of t_0, ..., t_N
        if time is None:
            return
        self._tables = {data: _table(data, given, time) for data, given in time.series_of.items()}
        self._tables |= {time.t: time.grid, time.tau: np.r_[time.lengths[0], time.lengths]}
        for original, twin in time.twins.items():
            if original in self._tables:
                self._tables[twin] = _OneEarlier(self._tables[original])
            elif not unknowns.holds(original):
                _set(twin, original.value if isinstance(twin, fem.Constant) else owned(original))

    def set(self, step: int) -> None:
        self.step = step
        for data, table in self._tables.items():
            _set(data, table[step])

    def weight(self, final: bool = False) -> float:
        """Of a term at this step."""
        return float(self.step == self.steps) if final else float(self.weights[self.step - 1])

    def key(self, data: Iterable[Any]) -> Hashable:
        """It is equal at two steps if these Functions and Constants are."""
        return tuple(
            x.value.tobytes() if isinstance(x, fem.Constant) else self.step
            for x in data
            if x in self._tables
        )


class _OneEarlier:
    def __init__(self, table: Array) -> None:
        self._table = table

    def __getitem__(self, step: int) -> Array:
        return self._table[max(step - 1, 0)]


def _set(data: Any, values: Any) -> None:
    if isinstance(data, fem.Constant):
        data.value[...] = values
    else:
        write(data, values)


def _table(data: Any, given: Any, time: Time) -> Array:
    comm, rows = time.mesh.comm, []
    name = "a Constant" if isinstance(data, fem.Constant) else repr(data.name)
    name = f"the series for {name}"
    if not callable(given) and len(given) != len(time.grid):
        raise InputError(f"{name} has the wrong length: {len(given)}, not {len(time.grid)}")
    for n, t in enumerate(time.grid):
        value = given(float(t)) if callable(given) else given[n]
        if isinstance(data, fem.Constant):
            with collective_errors(comm, f"{name}, at step {n}"):
                value = np.asarray(getattr(value, "value", value), dtype=float)
                rows.append(np.broadcast_to(value, data.value.shape).copy())
        elif _are_entries(value, data):
            rows.append(value[: len(owned(data))].astype(float))
        else:
            rows.append(SpaceData(value, data.function_space, f"{name}, at step {n},").values())
    return np.array(rows)


def _are_entries(value: Any, data: fem.Function) -> bool:
    sizes = (len(owned(data)), len(data.x.array))
    fits = isinstance(value, np.ndarray) and value.ndim == 1 and len(value) in sizes
    return total(data.function_space.mesh.comm, not fits) == 0

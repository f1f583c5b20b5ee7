"""Sets the data of the forms to those of one step. Steps count from 1; a steady problem has one."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.algebra import Array
from ..spaces.values import owned, write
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
        self._tables = {data: series.table() for data, series in time.series_of.items()}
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
        """The weight of a term at this step: tau_n, or for a final term 1 at step N and else 0."""
        return float(self.step == self.steps) if final else float(self.weights[self.step - 1])

    def key(self, data: Iterable[Any]) -> Hashable:
        """Two steps have equal keys if the Functions and Constants in `data` are equal."""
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

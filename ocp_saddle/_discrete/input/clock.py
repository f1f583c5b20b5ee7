"""Sets the data of the forms to those of one step.

Steps count from 1 through all experiments, each of which has `period` of them. In a steady problem
each experiment is one step.
"""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from ..._base.algebra import Array
from ..._base.parallel import on_any_rank
from ..spaces.values import owned, write
from .time import Time
from .unknowns import Unknowns


class _Table(NamedTuple):
    """The values of one Function or Constant in one experiment."""

    rows: Array  # one for each of t_0, ..., t_N, or one for all
    origin: int  # the first experiment with the same rows
    lag: int = 0

    def row(self, n: int) -> int:
        return min(max(n - self.lag, 0), len(self.rows) - 1)


class Clock:
    """The current `step` is step `n` of `experiment`. Its construction is collective."""

    def __init__(self, time: Time | None, unknowns: Unknowns) -> None:
        runs, self._comm = unknowns.experiments, unknowns.mesh.comm
        self.step = self.n = self.experiment = 0
        self.experiments = 1 if runs is None else runs.count
        self.lengths = np.ones(1) if time is None else time.lengths  # of one experiment's steps
        self.period, self.weights = len(self.lengths), np.tile(self.lengths, self.experiments)
        self.steps, self.times = len(self.weights), None if time is None else time.grid
        self._tables: dict[Any, list[_Table]] = {}
        for data, series in runs.series_of.items() if runs else ():
            rows = series.table(refused=[*unknowns.varying, *(s.given for s in unknowns.slots)])
            self._tables[data] = _shared(self._comm, rows[:, None])
        if time is not None:
            self._read_time(time, unknowns)

    def _read_time(self, time: Time, unknowns: Unknowns) -> None:
        runs, count = unknowns.experiments, self.experiments
        series = {data: [own] * count for data, own in time.series_of.items()}
        series |= {data: own for data, (_, own) in runs.histories_of.items()} if runs else {}

        def in_experiment(i: int, data: Any) -> Array:
            self.set_at(i, 0)  # a series in time may read the data of its experiment
            return series[data][i].table()

        self._tables |= {
            data: _shared(self._comm, (in_experiment(i, data) for i in range(count)))
            for data in series
        }
        self._tables[time.t] = [_Table(time.grid, 0)] * count
        self._tables[time.tau] = [_Table(np.r_[time.lengths[0], time.lengths], 0)] * count
        for original, twin in time.twins.items():
            if original in self._tables:
                self._tables[twin] = [table._replace(lag=1) for table in self._tables[original]]
            elif not unknowns.holds(original):
                _set(twin, original.value if isinstance(twin, fem.Constant) else owned(original))

    def place(self, step: int) -> tuple[int, int]:
        """Its experiment, and its number within that. Step 0 is t_0 of the first experiment."""
        experiment = max(step - 1, 0) // self.period
        return experiment, step - experiment * self.period

    def set(self, step: int) -> None:
        self.set_at(*self.place(step))

    def set_at(self, experiment: int, n: int) -> None:
        """To t_n of that experiment, for n = 0, ..., N."""
        self.experiment, self.n, self.step = experiment, n, experiment * self.period + n
        for data, tables in self._tables.items():
            table = tables[experiment]
            _set(data, table.rows[table.row(n)])

    def weight(self, final: bool = False) -> float:
        """The weight of a term at this step: tau_n, or for a final term 1 at step N and else 0."""
        return float(self.n == self.period) if final else float(self.lengths[self.n - 1])

    def by_experiment(self, rows: Any) -> Array:
        """From a row for each step, to an axis for the experiments and one for their steps."""
        return np.reshape(rows, (self.experiments, self.period, *np.shape(rows)[1:]))

    def key(self, data: Iterable[Any]) -> Hashable:
        """Two steps have equal keys if the Functions and Constants in `data` are equal."""
        tables = ((x, self._tables[x][self.experiment]) for x in data if x in self._tables)
        return tuple(
            x.value.tobytes() if isinstance(x, fem.Constant) else (table.origin, table.row(self.n))
            for x, table in tables
        )


def _shared(comm: MPI.Comm, by_experiment: Iterable[Array]) -> list[_Table]:
    """Experiments whose rows are equal on all ranks get one table."""
    tables: list[_Table] = []
    known: dict[Sequence[int], _Table] = {}
    for i, rows in enumerate(by_experiment):
        table = known.setdefault(tuple(comm.allgather(hash(rows.tobytes()))), _Table(rows, i))
        differs = on_any_rank(comm, not np.array_equal(table.rows, rows))
        tables.append(_Table(rows, i) if differs else table)
    return tables


def _set(data: Any, values: Any) -> None:
    if isinstance(data, fem.Constant):
        data.value[...] = values
    else:
        write(data, values)

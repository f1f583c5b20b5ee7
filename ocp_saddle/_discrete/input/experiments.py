"""Experiments: the PDE holds once for each, with data and a state of its own."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._base.errors import InputError
from ..spaces.describe import appears_in, describe, terminals
from .series import ExperimentSeries, Series
from .time import Time

_MOST = 10**6  # each takes a state's memory and its share of every assembly
_MARK = "ocp_saddle_experiments"  # an attribute of a UFL terminal: its name in each Experiments


class Experiments:
    """`count` load cases or measurements, on a Domain or mesh.

    The controls are shared, and the objective and the constraints are summed over the experiments.
    """

    def __init__(self, domain: Any, count: int) -> None:
        mesh = getattr(domain, "mesh", domain)
        if not isinstance(mesh, Mesh):
            raise InputError(f"Experiments needs a Domain or a mesh first, not {describe(domain)}")
        if not isinstance(count, Integral) or not 1 <= int(count) <= _MOST:
            raise InputError(f"the number of experiments must be 1, ..., {_MOST}, not {count!r}")
        self._count: int = int(count)
        # These are for the solver, and no part of the public API.
        self.mesh: Mesh = mesh
        self.token: object = object()
        self.series_of: dict[Any, ExperimentSeries] = {}
        self.histories_of: dict[Any, tuple[Time, list[Series]]] = {}  # these vary in time too

    @property
    def count(self) -> int:
        return self._count

    def series(self, data: Any, values: Any, *, time: Time | None = None) -> Any:
        """Returns `data`, which then takes `values[i]` or `values(i)` in experiment i.

        With `time`, each of those is what `time.series` takes.
        """
        series = ExperimentSeries(data, values, np.arange(self.count), self.mesh)
        if time is None:
            if isinstance(data, fem.Constant) and not callable(values):
                series.table()  # refuses a wrong shape on the user's own line
            self.histories_of.pop(data, None)
            self.series_of[data] = series
        elif isinstance(time, Time):
            histories = [Series(data, own, time.grid, self.mesh) for own in series.entries()]
            for i, history in enumerate(histories):
                history.name += f" in experiment {i}"
            self.series_of.pop(data, None)
            self.histories_of[data] = (time, histories)
        else:
            raise InputError(f"time must be an ocp.Time, not {describe(time)}")
        vars(data).setdefault(_MARK, {})[self.token] = series.name
        return data

    def varying(self) -> list[Any]:
        """The Functions and Constants that change from one to the next. For the solver."""
        return [*self.series_of, *self.histories_of]


def check_experiments(experiments: Any, time: Time | None, state: Any, controls: list[Any]) -> None:
    if experiments is None:
        return
    if not isinstance(experiments, Experiments):
        raise InputError(f"experiments must be an ocp.Experiments, not {describe(experiments)}")
    if experiments.mesh is not state.function_space.mesh:
        raise InputError(
            "experiments= belongs to another mesh than the state: make it inside build"
        )
    if appears_in(experiments.varying(), state, *controls):
        raise InputError(
            "a series of Experiments is for data: the state or a control cannot be one"
        )
    for data in experiments.varying():
        name = vars(data)[_MARK][experiments.token]
        if time is not None and data in time.series_of:
            raise InputError(
                f"{name} is given both by Time and by Experiments: give it once, as "
                "experiments.series(data, values, time=time), with a series for each experiment"
            )
        if data in experiments.histories_of and experiments.histories_of[data][0] is not time:
            cause = "the problem has no time=" if time is None else "not that given as time="
            raise InputError(f"{name} follows a Time, but {cause}")


def refuse_foreign_experiments(expression: Any, experiments: Experiments | None, name: str) -> None:
    """A series of other Experiments would silently keep one value."""
    for terminal in terminals(expression):
        series = vars(terminal).get(_MARK, {})
        if series and (experiments is None or experiments.token not in series):
            cause = "it belongs to other Experiments than those given as experiments="
            if experiments is None:
                cause = "there is no experiments="
            raise InputError(f"{name} holds {next(iter(series.values()))}, but {cause}")

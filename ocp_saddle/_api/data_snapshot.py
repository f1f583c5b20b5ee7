"""Tells whether the user has changed any of a problem's data."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from .._discrete.forms.statement import Statement
from .._discrete.input.dirichlet import dirichlet_data, source_of
from .._discrete.input.series import Series
from .._discrete.input.unknowns import all_values


def data_snapshot(statement: Statement) -> list[Any]:
    """Two compare equal on this rank if no datum has changed. A callable counts as unchanged."""
    time, runs = statement.time, statement.experiments
    series = [time and time.series_of, runs and (runs.series_of, runs.histories_of)]
    pairs = zip(statement.controls, statement.steady, strict=True)
    steps_zero = [control for control, steady in pairs if not steady]
    plain = [bc for bc in statement.bcs if source_of(bc) is None]
    with statement.unknowns.kept():
        for control in statement.controls:  # a Dirichlet control is no datum
            all_values(control)[:] = 0.0
        fixed = dirichlet_data(statement.state, plain)[0] if plain else None
    return list(_contents([statement.data(), series, steps_zero, fixed]))


def _contents(given: Any) -> Iterator[Any]:
    if isinstance(given, Series):
        yield from _contents(given.values)
    elif isinstance(given, Mapping | list | tuple):
        for part in given.values() if isinstance(given, Mapping) else given:
            yield from _contents(part)
    elif isinstance(given, fem.Function | fem.Constant):
        yield all_values(given).tobytes()
    elif isinstance(given, Real) or hasattr(given, "__array__"):
        yield np.asarray(given).tobytes(), np.ma.getmaskarray(given).tobytes()
    elif callable(given) and not hasattr(given, "ufl_shape"):
        yield given

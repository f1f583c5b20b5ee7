"""The initial value: data, one control in the state's space, or formulas in the controls."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..input.checks import check_no_views, numbered_alike
from ..input.clock import Clock
from ..input.dirichlet import Formula
from ..input.experiments import refuse_foreign_experiments
from ..input.time import Steady, Time, refuse_foreign_time
from ..input.unknowns import Unknowns
from ..spaces.describe import appears_in, terminals
from ..spaces.pieces import component_paths, field_paths, subspace
from ..spaces.values import SpaceData, by_component, owned
from .prescribed import NodalMap

_NAME = "the initial value"


def listed_entries(given: Any) -> Any:
    """What the user gave, with a list for a dict of fields, and without `time.steady`."""
    if isinstance(given, Steady):
        return given.control
    if isinstance(given, Mapping):
        if set(given) != set(range(len(given))):
            raise InputError("initial= is a dict, whose keys must be 0, 1, ...: one for each field")
        given = [given[index] for index in range(len(given))]
    return list(map(listed_entries, given)) if isinstance(given, list | tuple) else given


class Initial:
    """`control` is the place of the control that is the whole value. Else `formulas` gives the
    components that depend on controls, if there are any."""

    def __init__(self, given: Any, unknowns: Unknowns, time: Time) -> None:
        state = unknowns.state.function
        space, controls = state.function_space, [slot.given for slot in unknowns.controls]
        self.controls = {i for i, control in enumerate(controls) if appears_in(given, control)}
        self.control: int | None = None
        self.formulas: NodalMap | None = None
        is_control = isinstance(given, fem.Function) and self.controls
        if is_control and numbered_alike(given.function_space, space):
            (self.control,), self._data = self.controls, SpaceData(0.0, space, _NAME)
            return
        if given is state:  # a solve overwrites it
            given = fem.Function(space)
            given.x.array[:] = state.x.array
        if any(unknowns.holds(x) and not appears_in(controls, x) for x in terminals(given)):
            raise InputError("initial= may hold controls, but not the state or time.previous")
        check_no_views(given, "initial value", [x for x in controls if isinstance(x, fem.Function)])
        refuse_foreign_time(given, time, _NAME)
        refuse_foreign_experiments(given, unknowns.experiments, _NAME)
        given = _by_field(given, space)
        if self.controls:
            paths, everywhere = component_paths(space), np.ones(len(owned(state)), dtype=bool)
            parts = by_component(given, len(paths), _NAME, 1)
            formulas = [Formula(*pair, everywhere) for pair in zip(paths, parts, strict=True)]
            formulas = [x for x in formulas if appears_in(x.expression, *controls)]
            self.formulas = NodalMap(formulas, unknowns, _NAME)
            given = [0.0 if appears_in(part, *controls) else part for part in parts]
        self._data = SpaceData(given, space, _NAME)

    def of_data(self) -> Array:
        """Zero in the components that depend on controls."""
        return self._data.values()


@contextmanager
def at_start(clock: Clock) -> Iterator[None]:
    """With the data of t_0 of the current experiment."""
    experiment, n = clock.experiment, clock.n
    clock.set_at(experiment, 0)
    try:
        yield
    finally:
        clock.set_at(experiment, n)


def _by_field(given: Any, space: Any) -> Any:
    """A list with an entry for each field of a mixed space becomes one for each component."""
    fields = field_paths(space)
    if not (isinstance(given, list) and len(fields) > 1 and len(given) == len(fields)):
        return given
    widths = [len(component_paths(subspace(space, path))) for path in fields]
    return [
        part
        for index, (entry, width) in enumerate(zip(given, widths, strict=True))
        for part in by_component(entry, width, f"{_NAME} of field {index}", 1)
    ]

"""Names the unknowns of a result, and turns them into the arrays of a VTU file."""

from collections.abc import Iterator, Sequence
from itertools import chain, count
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..._discrete.compat.io import degree
from ..._discrete.spaces import pieces as spaces
from ..solution import Snapshot, Solution
from .grid import Grid
from .vtu import Arrays

TIME_ARRAY = "TimeValue"  # VTK's readers take the time of a file from it

_OF_STATE = ("", "_adjoint", "_multiplier", "_active")
_OF_CONTROL = ("", "_multiplier", "_active")
_OF_POSTERIOR = ("_std",)


class Names(NamedTuple):
    states: list[str]  # of the state's fields
    controls: list[str]
    by_role: bool = False  # they are just "state" and "control", and the adjoint is "adjoint"


def as_list(control: Any) -> list[Any]:
    return list(control) if isinstance(control, list | tuple) else [control]


def is_constant(control: Any) -> bool:
    return isinstance(control, fem.Constant)


def controls(snapshot: Snapshot) -> list[tuple[Any, ...]]:
    """Each control with its multiplier and active set."""
    roles = (snapshot.control, snapshot.control_multiplier, snapshot.control_active)
    return list(zip(*map(as_list, roles), strict=True))


def control_arrays(snapshot: Snapshot) -> list[tuple[Any, ...]]:
    """Like `controls`, and then the standard deviation if there is a posterior."""
    if snapshot.deviations is None:
        return controls(snapshot)
    return [(*own, std) for own, std in zip(controls(snapshot), snapshot.deviations, strict=True)]


def _control_suffixes(snapshot: Snapshot) -> tuple[str, ...]:
    return _OF_CONTROL + _OF_POSTERIOR * (snapshot.deviations is not None)


def choose_names(result: Solution) -> Names:
    """The user's names, numbered where any of their arrays would clash."""
    given = as_list(result.control)
    scalar = not any(
        f.function_space.num_sub_spaces for f in (result.state, *given) if not is_constant(f)
    )
    if scalar and len(given) == 1 and result.times is None:
        return Names(["state"], ["control"], by_role=True)
    groups = {
        "state": (result.description.state_names, _OF_STATE),
        "control": (result.description.control_names, _control_suffixes(result)),
    }
    aliases = {role for role, (names, _) in groups.items() if len(names) == 1}
    taken = {TIME_ARRAY}
    states, others = (
        [_claim(name, suffixes, taken, aliases - {role}) for name in names]
        for role, (names, suffixes) in groups.items()
    )
    return Names(states, others)


def _claim(name: str, suffixes: Sequence[str], taken: set[str], reserved: set[str]) -> str:
    """The first of name, name_2, ... that is free with every suffix."""
    candidates = chain([name], (f"{name}_{number}" for number in count(2)))
    free = next(c for c in candidates if (taken | reserved).isdisjoint(c + s for s in suffixes))
    taken.update(free + suffix for suffix in suffixes)
    return free


def _parts(unknown: Any) -> Sequence[spaces.Piece | None]:
    return [None] if is_constant(unknown) else spaces.fields(unknown.function_space)


class Sampler:
    """Samples the snapshots of one result on one grid. Collective."""

    def __init__(self, result: Solution) -> None:
        functions = [control for control in as_list(result.control) if not is_constant(control)]
        self.grid = Grid(result.state, *functions)
        self._names = choose_names(result)
        self._roles = slice(1 if result.is_simulation else None)  # the unknown itself comes first

    def arrays(self, snapshot: Snapshot) -> Arrays:
        arrays = Arrays({}, {}, {})
        for names, unknown, part, active in self._entries(snapshot):
            if part is None:
                arrays.numbers.update(dict.fromkeys(names, np.array(unknown.value)))
                continue
            values = (self.grid.sample_active_set if active else self.grid.sample)(unknown, part)
            if values.shape[1:] == (self.grid.mesh.geometry.dim,):
                values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])))  # VTK's vectors have 3
            section = arrays.at_cells if degree(part.space) == 0 else arrays.at_points
            section.update(dict.fromkeys(names, values))
        return arrays

    def _entries(self, at: Snapshot) -> Iterator[tuple[list[str], Any, spaces.Piece | None, bool]]:
        """For each array: its names, its source, the part of that, and if it is an active set."""
        state = (at.state, at.adjoint, at.state_multiplier, at.state_active)
        state_fields = [(state, part) for part in _parts(at.state)]
        control_fields = [(control, _parts(control[0])[0]) for control in control_arrays(at)]
        for role, names, suffixes, members in (
            ("state", self._names.states, _OF_STATE, state_fields),
            ("control", self._names.controls, _control_suffixes(at), control_fields),
        ):
            for name, (sources, part) in zip(names, members, strict=True):
                for suffix, f in list(zip(suffixes, sources, strict=True))[self._roles]:
                    bare = self._names.by_role and suffix == "_adjoint"
                    labels = ["adjoint" if bare else name + suffix]
                    labels += [role] if len(names) == 1 and not suffix else []
                    yield labels, f, part, suffix == "_active"

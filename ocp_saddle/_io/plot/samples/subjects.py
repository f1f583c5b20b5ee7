"""What a result holds to be drawn: each field of the state, and each control."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.fem import Function

from ...._discrete.compat.mesh import cell_dofs
from ...._discrete.spaces.pieces import Path, component_paths, field_paths, piece, subspace
from ...solution import Snapshot, Solution

# Nodal values are arrays [node, component, column], with these columns.
VALUE, ACTIVE, LOWER, UPPER = range(4)
BOUND = {-1: LOWER, 1: UPPER}  # by the sign that the active set has there
DEVIATION = ": standard deviation"  # follows the control's name


class Field:
    """Some components of a space, all on the nodes of one scalar space. Making it is collective."""

    def __init__(self, space: Any, paths: list[Path]) -> None:
        self.scalar = Function(piece(space, paths[0]).space)  # holds one column at a time
        nodes = self.scalar.function_space
        self.mesh, self.owned = nodes.mesh, nodes.dofmap.index_map.size_local
        self._entries = np.zeros((len(self.scalar.x.array), len(paths)), dtype=np.int32)
        for component, path in enumerate(paths):
            self._entries[cell_dofs(nodes), component] = cell_dofs(subspace(space, path))

    def read(self, function: Function, active: Function, bounds: Any) -> np.ndarray:
        return _columns([self.values(f) for f in (function, active, *(bounds or ()))])

    def values(self, function: Function) -> np.ndarray:
        return function.x.array[self._entries]


@dataclass(frozen=True)
class Subject:
    name: str
    kind: str  # as in Description, or "constant"
    field: Field | None  # None for a Constant, which is one node with a component for each entry
    control: int | None = None  # its place among the controls
    steady: bool = False
    sparse: bool = False
    is_deviation: bool = False  # it stands for the control's standard deviation

    @property
    def first_step(self) -> int:
        """Step 0 holds no more than a first guess of what has no initial value."""
        return int(self.control is not None or self.kind == "pressure")

    def read(self, snapshot: Snapshot) -> np.ndarray:
        parts = snapshot.state, snapshot.state_active, snapshot.state_bounds
        if self.control is not None:
            parts = _controls(snapshot)[self.control]
        if self.is_deviation:
            return self._deviation(snapshot)
        if self.field:
            return self.field.read(*parts)
        return _columns([np.reshape(c.value, (1, -1)) for c in (*parts[:2], *(parts[2] or ()))])

    def _deviation(self, snapshot: Snapshot) -> np.ndarray:
        """It has no bounds and no active set."""
        assert snapshot.deviations is not None and self.control is not None
        std = snapshot.deviations[self.control]
        values = self.field.values(std) if self.field else np.reshape(std.value, (1, -1))
        return _columns([values, np.zeros_like(values)])


def subjects(result: Solution) -> list[Subject]:
    """The state's fields, then each control with its standard deviation, if any. Collective."""
    about, space, found = result.description, result.state.function_space, []
    for path, name, kind in zip(
        field_paths(space), about.state_names, about.state_kinds, strict=True
    ):
        found += [Subject(*part) for part in _parts(space, path, name, kind)]
    for index, (control, _, _) in enumerate(_controls(result)):
        name, flags = about.control_names[index], (about.steady[index], about.sparse[index])
        if isinstance(control, Function):
            parts = _parts(control.function_space, (), name, "vector")
            found += [Subject(*part, index, *flags) for part in parts]
        else:
            found.append(Subject(name, "constant", None, index, *flags))
        if result.deviations is not None:
            found += _deviations(result, control, index)
    return found


def _deviations(result: Solution, control: Any, index: int) -> list[Subject]:
    """Those of a vector's components are no direction. A steady Constant has error bars."""
    name, steady = result.description.control_names[index], result.description.steady[index]
    parts: list[tuple[str, str, Field | None]] = []
    if isinstance(control, Function):
        paths = component_paths(space := control.function_space)
        for i, path in enumerate(paths):
            parts.append((name + f"[{i}]" * (len(paths) > 1), "scalar", Field(space, [path])))
    elif result.times is not None and not steady:
        parts.append((name, "constant", None))
    return [
        Subject(part + DEVIATION, kind, field, index, steady, is_deviation=True)
        for part, kind, field in parts
    ]


def _parts(space: Any, path: Path, name: str, kind: str) -> list[tuple[str, str, Field]]:
    """The field whole, unless its components are no direction in space and cannot share a graph."""
    paths = [(*path, *rest) for rest in component_paths(subspace(space, path))]
    if len(paths) == 1:
        return [(name, kind if kind == "pressure" else "scalar", Field(space, paths))]
    if len(paths) == space.mesh.geometry.dim or space.mesh.topology.dim == 1:
        return [(name, kind, Field(space, paths))]
    return [(f"{name}[{i}]", "scalar", Field(space, [one])) for i, one in enumerate(paths)]


def _controls(snapshot: Snapshot) -> list[tuple[Any, Any, Any]]:
    """Each control with its active set and its bounds."""
    control, active, bounds = snapshot.control, snapshot.control_active, snapshot.control_bounds
    if not isinstance(control, list | tuple):
        return [(control, active, bounds)]
    return list(zip(control, active, bounds or [None] * len(control), strict=True))


def _columns(given: list[np.ndarray]) -> np.ndarray:
    no_bounds = [np.full(given[0].shape, np.nan)] * (4 - len(given))
    return np.stack(given + no_bounds, axis=-1)

"""Takes vector-valued and mixed spaces apart. A rank's entries are those of `function.x.array`."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..._base.algebra import Array
from ..._base.parallel import on_any_rank
from ..compat.fem import element_mass_matrix, is_mixed
from ..compat.subspaces import collapse_anywhere

FIELD_NAMES = "ocp_saddle_names"  # the attribute in which a mixed Function keeps its fields' names
Path = tuple[int, ...]  # (0, 1) is space.sub(0).sub(1)


class Piece(NamedTuple):
    """A subspace as a space of its own."""

    path: Path
    space: Any
    entries: Array | slice  # where its entries lie among the whole space's, ghosts included

    @property
    def own(self) -> Array | slice:
        """`entries` without the ghosts."""
        size = owned_size(self.space)
        return slice(size) if isinstance(self.entries, slice) else self.entries[:size]


def owned_size(space: Any) -> int:
    """Kept with the space, as each time step asks several times and DOLFINx is slow to say."""
    known = vars(space)
    if "ocp_saddle_size" not in known:
        known["ocp_saddle_size"] = int(
            space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        )
    return known["ocp_saddle_size"]


def global_size(space: Any) -> int:
    return int(space.dofmap.index_map.size_global * space.dofmap.index_map_bs)


def global_entries(space: Any) -> Array:
    """The global number of each of this rank's entries, ghosts included."""
    nodes, width = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = np.concatenate([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)
    return (numbers[:, None] * width + np.arange(width)).ravel()


def subspace(space: Any, path: Path) -> Any:
    for index in path:
        space = space.sub(index)
    return space


def field_paths(space: Any) -> list[Path]:
    """The paths of the scalar and vector fields: the space itself, unless it is mixed.

    A vector of one component counts as a scalar, since DOLFINx 0.5 takes its space for mixed.
    """
    if not is_mixed(space) and space.num_sub_spaces != 1:
        return [()]
    parts = range(space.num_sub_spaces)
    return [(i, *path) for i in parts for path in field_paths(space.sub(i))]


def component_paths(space: Any) -> list[Path]:
    """The paths of the scalar components, in the order of UFL's indices."""
    parts = range(space.num_sub_spaces)
    return [(i, *path) for i in parts for path in component_paths(space.sub(i))] or [()]


def piece(space: Any, path: Path) -> Piece:
    """The subspace at `path`. Collective, and cached: a collapse costs as much as an assembly."""
    if not path:
        return Piece(path, space, slice(None))
    known = vars(space).setdefault("ocp_saddle_pieces", {})
    if path not in known:
        known[path] = Piece(path, *collapse_anywhere(subspace(space, path)))
    return known[path]


def fields(space: Any) -> list[Piece]:
    return [piece(space, path) for path in field_paths(space)]


def components(space: Any) -> list[Piece]:
    return [piece(space, path) for path in component_paths(space)]


def field_names(function: Any) -> tuple[str, ...]:
    """The names given to `ocp.function`, or else the Function's name with each field's path."""
    paths = field_paths(function.function_space)
    if len(names := vars(function).get(FIELD_NAMES) or (function.name,)) == len(paths):
        return tuple(names)
    return tuple("_".join(map(str, (function.name, *path))) for path in paths)


def entries_of(part: Piece, dofs: Array) -> Array:
    """The entries of the whole space that correspond to the piece's `dofs`."""
    return dofs if isinstance(part.entries, slice) else part.entries[dofs]


def jacobi_interval(space: Any) -> tuple[float, float]:
    """Wathen's bound: the elements' eigenvalues enclose those of the assembled mass matrix."""
    ends = []
    for part in components(space):
        mass = element_mass_matrix(part.space)
        root = np.sqrt(np.diag(mass))
        ends.append(np.linalg.eigvalsh(mass / np.outer(root, root))[[0, -1]])
    return float(np.min(ends)), float(np.max(ends))


def read_components(given: Any, function: Any) -> list[int] | None:
    """Which components of `function` an expression or a `sub()` lists. None if it is more."""
    paths = component_paths(function.function_space)
    if given is function:
        return list(range(len(paths)))
    if is_view_of(given, function):
        path = tuple(given.function_space.component())
        return [index for index, own in enumerate(paths) if own[: len(path)] == path]
    if isinstance(given, ufl.classes.ListTensor):
        parts = [read_components(part, function) for part in given.ufl_operands]
        return None if None in parts else [index for part in parts for index in part or ()]
    if isinstance(given, ufl.classes.Indexed) and not given.ufl_free_indices:
        whole, (index, *more) = given.ufl_operands
        chosen = None if more else read_components(whole, function)
        return chosen and [chosen[int(index)]]
    return None


def is_view_of(given: Any, function: Any) -> bool:
    """Whether `given` is `function.sub(...)`, which shares its values. Collective."""
    if not (isinstance(given, fem.Function) and len(given.function_space.component())):
        return False
    shared = np.may_share_memory(given.x.array, function.x.array)
    return on_any_rank(function.function_space.mesh.comm, shared)

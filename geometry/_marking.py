"""A new group of cells or facets, chosen by a callable of x."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ocp_saddle._base.algebra import Scope
from ocp_saddle._base.errors import InputError
from ocp_saddle._base.parallel import collective_errors, on_any_rank
from ocp_saddle._base.user_arrays import as_numbers
from ocp_saddle._discrete.compat.mesh import cell_nodes, cell_shape

from ._groups import Groups
from ._parts import Cells, Facets, local_count
from ._reference import NODE_COUNTS, facet_vertices

Where = Callable[[np.ndarray], Any]


def marked_cells(cells: Cells, name: str, where: Where) -> Cells:
    """The cells at whose centres `where` holds."""
    _check(cells, name, where)
    chosen = _holds(cells.mesh, name, where, _vertices(cells.mesh).mean(axis=1))
    return Cells(cells.mesh, *_with_group(cells, name, chosen))


def marked_facets(facets: Facets, name: str, where: Where) -> Facets:
    """Boundary facets where `where` holds, and inner ones if it describes a line or surface."""
    _check(facets, name, where)
    mesh, vertices, dim = facets.mesh, _vertices(facets.mesh), facets.mesh.topology.dim
    sides = facet_vertices(cell_shape(mesh))
    at_vertices = _holds(mesh, name, where, vertices)[:, sides]
    flat = _holds(mesh, name, where, vertices[:, sides].mean(axis=2)) & at_vertices.any(axis=2)
    # The middle of a facet misses a curved surface, so there the vertices decide. But a facet that
    # only joins vertices of flat facets cuts across the corner between two walls.
    has_vertex = (sides[:, :, None] == np.arange(vertices.shape[1])).any(axis=1)
    on_flat = _count(mesh, 0, flat @ has_vertex)[:, sides] > 0
    chosen = _count(mesh, dim - 1, flat | (at_vertices.all(axis=2) & ~on_flat.all(axis=2))) > 0
    # The inner facets of a region would make a Dirichlet condition hold throughout the region.
    if on_any_rank(mesh.comm, _holds(mesh, name, where, vertices.mean(axis=1)).any()):
        chosen &= _count(mesh, dim - 1, np.ones_like(chosen)) == 1
    return Facets(mesh, *_with_group(facets, name, chosen), facets.snap)


def _check(parts: Cells | Facets, name: Any, where: Any) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"the name of a group must be text, not {name!r}")
    if name == parts.whole or parts.groups.find(name):
        raise InputError(f"the mesh has a {parts.kind} group {name!r} already")
    if not callable(where) or hasattr(where, "ufl_shape"):
        raise InputError(
            f"the group {name!r} needs a callable of x, such as lambda x: x[0] < 0.5, "
            f"not {type(where).__name__}"
        )


def _vertices(mesh: Mesh) -> np.ndarray:
    """Coordinates by local cell, vertex and axis."""
    return mesh.geometry.x[cell_nodes(mesh)[:, : NODE_COUNTS[cell_shape(mesh)][0]]]


def _holds(mesh: Mesh, name: str, where: Where, points: np.ndarray) -> np.ndarray:
    """`where` at points whose last axis has the three coordinates."""
    x, called = points.reshape(-1, 3).T.copy(), f"the callable for the group {name!r}"
    with collective_errors(mesh.comm, called):
        answers = as_numbers(where(x), called).ravel() if x.size else np.zeros(0)
        if answers.size not in (1, x.shape[1]) or not np.isin(answers, (0, 1)).all():
            raise InputError(f"{called} must return True or False for each point")
    return np.broadcast_to(answers > 0, x.shape[1]).reshape(points.shape[:-1])


def _count(mesh: Mesh, dim: int, flags: np.ndarray) -> np.ndarray:
    """By cell and its entity of dimension `dim`: how many cells, on any rank, flag that entity."""
    topology, size = mesh.topology, local_count(mesh, dim)
    topology.create_connectivity(topology.dim, dim)
    entities = np.asarray(topology.connectivity(topology.dim, dim).array).reshape(flags.shape)
    index_map, own = topology.index_map(dim), slice(topology.index_map(topology.dim).size_local)
    counts = np.bincount(entities[own][flags[own]], minlength=size).astype(float)
    with Scope() as scope:
        ghosts = np.asarray(index_map.ghosts, dtype=PETSc.IntType)
        sizes = (index_map.size_local, index_map.size_global)
        vector = scope.own(PETSc.Vec().createGhostWithArray(ghosts, counts, sizes, 1, mesh.comm))
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    return counts[entities]


def _with_group(parts: Cells | Facets, name: str, chosen: np.ndarray) -> tuple[np.ndarray, Groups]:
    """Each label splits in two: an even one outside the new group, and an odd one inside."""
    split = 2 * parts.labels.astype(np.int64) + chosen
    used = np.unique(np.concatenate([[0], *parts.mesh.comm.allgather(np.unique(split))]))

    def labels_of(members: np.ndarray) -> frozenset[int]:
        return frozenset(np.flatnonzero(members).tolist())

    if not (new := labels_of(used % 2)):
        hint = "; for a region inside the mesh, pass cells=True" * isinstance(parts, Facets)
        raise InputError(f"the group {name!r} would be empty: no {parts.kind} lies there{hint}")
    old, number = parts.groups, max([0, *parts.groups.labels]) + 1
    groups = {n: labels_of(np.isin(used // 2, list(labels))) for n, labels in old.labels.items()}
    labels = np.searchsorted(used, split).astype(np.min_scalar_type(len(used)))
    return labels, Groups(groups | {number: new}, old.names | {number: name})

"""Fields that an image would hide: those on the boundary alone, and those on intervals."""

from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
from dolfinx.fem import Function

from ...._base.parallel import on_any_rank
from ...._discrete.compat.fem import add_ghosts_to_owners
from ...._discrete.compat.io import lagrange_space
from ...._discrete.compat.mesh import cell_dofs, global_indices
from ....geometry._names import label_names, side_labels
from ...output.grid import Grid
from .layer import Layer, reference_simplices
from .subjects import LOWER, Field


@dataclass(frozen=True)
class Pieces:
    """Points, segments or triangles; complete on rank 0 only."""

    corners: np.ndarray  # [piece, corner, axis]; a triangle's run anticlockwise, seen from outside
    nodes: np.ndarray  # [piece, corner], numbered across ranks
    values: np.ndarray  # [piece, corner, the columns of each component in turn]
    shown: np.ndarray  # false where a control does not act
    labels: np.ndarray
    names: dict[int, str]  # of the facet groups, by label

    @property
    def dimension(self) -> int:
        return int(self.corners.shape[2])


def column(values: np.ndarray, which: int) -> np.ndarray:
    """One column of the values of Pieces, as [piece, corner, component]."""
    return values[..., which::4]


class PieceSampler:
    """Gathers the simplices once, and their values at each call. Both are collective."""

    def __init__(
        self, layer: Layer, cells: np.ndarray, simplices: np.ndarray, *rest: np.ndarray
    ) -> None:
        self._layer, self._rows, mesh = layer, layer.rows(cells, simplices), layer.grid.mesh
        corners = layer.grid.points[simplices, : mesh.geometry.dim]
        corners, nodes, shown, labels = map(self._gathered, (corners, *rest))
        self._pieces = Pieces(corners, nodes, np.zeros(0), shown, labels, label_names(mesh))

    def __call__(self, nodal: np.ndarray) -> Pieces:
        values = self._layer.values(nodal)[self._rows]
        values = values.reshape(*self._rows.shape, 4 * nodal.shape[1])
        return replace(self._pieces, values=self._gathered(values))

    def _gathered(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self._layer.grid.mesh.comm.gather(part) or [part])


def interval_sampler(field: Field) -> PieceSampler:
    """For a mesh of intervals."""
    layer = Layer.of(field)
    grid = layer.grid
    local = reference_simplices(grid)
    cells = np.repeat(np.arange(len(grid.cells)), len(local))
    segments = grid.cells[:, local].reshape(-1, 2)
    joined = grid.space
    if not grid.continuous:
        joined = lagrange_space(grid.mesh, grid.degree, continuous=True)
    nodes = global_indices(joined.dofmap.index_map)[cell_dofs(joined)[: len(grid.cells), local]]
    labels = np.zeros_like(cells)
    return PieceSampler(layer, cells, segments, nodes.reshape(-1, 2), labels == 0, labels)


def skin_sampler(field: Field) -> PieceSampler:
    """For the whole boundary, whatever lies within."""
    layer = Layer.of(field)
    cells, sides, simplices = _boundary_simplices(layer.grid)
    nodes = global_indices(layer.grid.space.dofmap.index_map)[simplices]
    return PieceSampler(layer, cells, simplices, nodes, np.ones(len(cells), dtype=bool), 0 * sides)


def boundary_sampler(
    field: Field, envelope: np.ndarray, *, whole_groups: bool = False
) -> PieceSampler | None:
    """For the boundary, if `envelope` is zero at all other nodes.

    With `whole_groups`, a facet group is shown as soon as the field acts on any part of it.
    """
    layer = Layer.of(field, curved=False)  # further nodes would not be zero next to the boundary
    grid, comm = layer.grid, field.mesh.comm
    if not grid.continuous:
        return None
    values = layer.values(envelope)
    cells, sides, simplices = _boundary_simplices(grid)
    if layer.cellwise:
        inner = np.bincount(cells, minlength=len(grid.cells)) == 0
    else:
        inner = ~_on_boundary(grid, simplices)
    # An untouched node has no value and no active bound, and a node with a bound is touched.
    touched = values[..., :LOWER].any(axis=(1, 2))
    if on_any_rank(comm, touched[inner].any()) or not on_any_rank(comm, inner.any()):
        return None
    bounded = np.isfinite(values[..., LOWER:]).any(axis=(1, 2))
    if not on_any_rank(comm, bounded[inner].any()):
        touched |= bounded
    touched, labels = touched[layer.rows(cells, simplices)], side_labels(grid.mesh, cells, sides)
    shown = touched.all(axis=1)
    if whole_groups:
        # Lone nodes count only if there is nothing else: one at a corner lies in two groups.
        seeds = shown if on_any_rank(comm, shown.any()) else touched.any(axis=1)
        shown = np.isin(labels, np.concatenate(comm.allgather(np.unique(labels[seeds]))))
    if not on_any_rank(comm, shown.any()):
        return None
    nodes = global_indices(grid.space.dofmap.index_map)[simplices]
    return PieceSampler(layer, cells, simplices, nodes, shown, labels)


def boundary_pieces(function: Function, active_set: Function, bounds: Any) -> Pieces | None:
    """A scalar function on the boundary, if it is zero at all other nodes. Collective."""
    field = Field(function.function_space, [()])
    nodal = field.read(function, active_set, bounds)
    sampler = boundary_sampler(field, nodal)
    return sampler(nodal) if sampler else None


def _on_boundary(grid: Grid, simplices: np.ndarray) -> np.ndarray:
    marker = Function(grid.space)
    marker.x.array[simplices] = 1
    add_ghosts_to_owners(marker)
    marker.x.scatter_forward()
    return marker.x.array > 0


def _boundary_simplices(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell, its side and the nodes of each simplex on this rank's part of the boundary."""
    topology, dim = grid.mesh.topology, grid.mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets_of_cells = topology.connectivity(dim, dim - 1)
    facets_per_cell = dim + 1 if grid.shape in ("triangle", "tetrahedron") else 2 * dim
    facets = facets_of_cells.array.reshape(-1, facets_per_cell)[: len(grid.cells)]
    exterior = np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology))
    cells, sides, simplices = [], [], []
    for side in range(facets_per_cell):
        closure = grid.space.dofmap.dof_layout.entity_closure_dofs(dim - 1, side)
        for simplex in reference_simplices(grid):
            if (face := simplex[np.isin(simplex, closure)]).size == dim:
                cells.append(np.flatnonzero(exterior[:, side]))
                sides.append(np.full(len(cells[-1]), side))
                simplices.append(grid.cells[cells[-1]][:, face])
    all_cells, faces = np.concatenate(cells), np.concatenate(simplices)
    if dim == 3:
        edges = grid.points[faces] - grid.points[grid.cells[all_cells]].mean(axis=1, keepdims=True)
        inward = np.linalg.det(edges) < 0
        faces[inward] = faces[inward, ::-1]
    return all_cells, np.concatenate(sides), faces

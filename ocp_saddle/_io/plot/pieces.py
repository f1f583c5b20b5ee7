"""Fields that an image would hide: those on the boundary alone, and those on intervals."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx.fem import Function

from ..._base.parallel import on_any_rank
from ..._discrete.compat.fem import add_ghosts_to_owners
from ..._discrete.compat.io import lagrange_space
from ..._discrete.compat.mesh import cell_dofs, global_indices
from ...geometry._names import label_names, side_labels
from ..output.grid import Grid
from .bounds import Pair
from .sampling import Layer, reference_simplices


@dataclass(frozen=True)
class Pieces:
    """Points, segments or triangles; complete on rank 0 only."""

    corners: np.ndarray  # [piece, corner, axis], with the mesh's own axes
    nodes: np.ndarray  # [piece, corner], numbered across ranks
    values: np.ndarray  # [piece, corner, (field, active set, lower bound, upper bound)]
    shown: np.ndarray  # false where a control does not act
    labels: np.ndarray
    names: dict[int, str]  # of the facet groups, by label


def interval_pieces(function: Function, active_set: Function, bounds: Pair | None) -> Pieces:
    """The function on a mesh of intervals. Collective."""
    grid = Grid(function)
    layer = Layer.of(grid, function, active_set).with_bounds(grid, bounds)
    local = reference_simplices(grid)
    cells = np.repeat(np.arange(len(grid.cells)), len(local))
    segments = grid.cells[:, local].reshape(-1, 2)
    joined = grid.space
    if not grid.continuous:
        joined = lagrange_space(grid.mesh, grid.degree, continuous=True)
    nodes = global_indices(joined.dofmap.index_map)[cell_dofs(joined)[: len(grid.cells), local]]
    values, labels = layer.at_corners(cells, segments), np.zeros_like(cells)
    return _gathered(grid, segments, nodes.reshape(-1, 2), values, labels == 0, labels)


def boundary_pieces(function: Function, active_set: Function, bounds: Pair | None) -> Pieces | None:
    """The function on the boundary, if it is zero at all other nodes. Collective."""
    grid = Grid(function, curved=False)  # further nodes would not be zero next to the boundary
    if not grid.continuous:
        return None
    comm, layer = grid.mesh.comm, Layer.of(grid, function, active_set).with_bounds(grid, bounds)
    cells, sides, simplices = _boundary_simplices(grid)
    if layer.cellwise:
        inner = np.bincount(cells, minlength=len(grid.cells)) == 0
    else:
        inner = ~_on_boundary(grid, simplices)
    if on_any_rank(comm, layer.values[inner, :2].any()) or not on_any_rank(comm, inner.any()):
        return None
    values = layer.at_corners(cells, simplices)
    # An untouched node has no value and no active bound, and a node with a bound is touched.
    touched = values[..., :2].any(axis=2)
    if not on_any_rank(comm, np.isfinite(layer.values[inner, 2:]).any()):
        touched |= np.isfinite(values[..., 2:]).any(axis=2)
    shown = touched.all(axis=1)
    if not on_any_rank(comm, shown.any()):
        return None
    nodes = global_indices(grid.space.dofmap.index_map)[simplices]
    return _gathered(grid, simplices, nodes, values, shown, side_labels(grid.mesh, cells, sides))


def _gathered(grid: Grid, simplices: np.ndarray, *rest: np.ndarray) -> Pieces:
    mesh = grid.mesh
    parts = (grid.points[simplices, : mesh.geometry.dim], *rest)
    corners, nodes, values, shown, labels = (
        np.concatenate(mesh.comm.gather(part) or [part]) for part in parts
    )
    return Pieces(corners, nodes, values, shown, labels, label_names(mesh))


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
    return np.concatenate(cells), np.concatenate(sides), np.concatenate(simplices)

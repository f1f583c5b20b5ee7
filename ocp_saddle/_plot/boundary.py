"""A control that acts on the boundary alone, which an image of the domain would hide."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from dolfinx.fem import Function

from .._compat.fem import add_ghosts_to_owners
from .._output.grid import Grid
from .._parallel import on_any_rank
from .sampling import Layer, reference_simplices


@dataclass(frozen=True)
class Surface:
    """The boundary as segments or triangles, with a layer's mean on each; on rank 0 only."""

    corners: np.ndarray
    field: np.ndarray
    active: np.ndarray
    controlled: np.ndarray


def boundary_surface(function: Function, active_set: Function) -> Surface | None:
    """The function on the boundary, if it is zero at all other nodes. Collective."""
    grid = Grid(function, curved=False)  # further nodes would not be zero next to the boundary
    comm, layer = grid.mesh.comm, Layer.of(grid, function, active_set)
    if not grid.continuous:
        return None
    cells, pieces = _boundary_pieces(grid)
    if layer.cellwise:
        inner = np.bincount(cells, minlength=len(grid.cells)) == 0
    else:
        inner = ~_on_boundary(grid, pieces)
    if on_any_rank(comm, layer.values[inner].any()) or not on_any_rank(comm, inner.any()):
        return None
    values = layer.at_corners(cells, pieces)
    # An untouched node has neither a value nor an active bound.
    controlled = values.any(axis=2).all(axis=1)
    if not on_any_rank(comm, controlled.any()):
        return None
    parts = (grid.points[pieces], *values.mean(axis=1).T, controlled)
    return Surface(*(np.concatenate(comm.gather(part) or [part]) for part in parts))


def _on_boundary(grid: Grid, pieces: np.ndarray) -> np.ndarray:
    marker = Function(grid.space)
    marker.x.array[pieces] = 1
    add_ghosts_to_owners(marker)
    marker.x.scatter_forward()
    return marker.x.array > 0


def _boundary_pieces(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The cell and the nodes of each simplex on this rank's part of the boundary."""
    topology, dim = grid.mesh.topology, grid.mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    facets_of_cells = topology.connectivity(dim, dim - 1)
    facets_per_cell = dim + 1 if grid.shape in ("triangle", "tetrahedron") else 2 * dim
    facets = facets_of_cells.array.reshape(-1, facets_per_cell)[: len(grid.cells)]
    exterior = np.isin(facets, dolfinx.mesh.exterior_facet_indices(topology))
    cells, pieces = [], []
    for facet in range(facets_per_cell):
        closure = grid.space.dofmap.dof_layout.entity_closure_dofs(dim - 1, facet)
        for simplex in reference_simplices(grid):
            if (side := simplex[np.isin(simplex, closure)]).size == dim:
                cells.append(np.flatnonzero(exterior[:, facet]))
                pieces.append(grid.cells[cells[-1]][:, side])
    return np.concatenate(cells), np.concatenate(pieces)

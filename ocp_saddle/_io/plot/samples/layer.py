"""A field's nodal values on a grid, and the simplices that fill the grid's cells."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay

from ...output.grid import Grid, is_cellwise
from .subjects import ACTIVE, Field

_FLAT = 1e-9  # a simplex of less volume in the reference cell has none


@dataclass(frozen=True)
class Layer:
    field: Field
    grid: Grid

    @classmethod
    def of(cls, field: Field, *, curved: bool = True) -> "Layer":
        return cls(field, Grid(field.scalar, curved=curved))

    @property
    def cellwise(self) -> bool:
        return is_cellwise(self.field.scalar)

    def values(self, nodal: np.ndarray) -> np.ndarray:
        """Like `nodal`, with a row for each of the grid's cells or points. Collective."""
        grid, scalar = self.grid, self.field.scalar
        values = np.empty((len(grid.cells if self.cellwise else grid.points), *nodal.shape[1:]))
        for component, column in np.ndindex(nodal.shape[1:]):
            scalar.x.array[:] = nodal[:, component, column]
            sample = grid.sample_active_set if column == ACTIVE else grid.sample
            values[:, component, column] = sample(scalar)
        return values

    def rows(self, cells: np.ndarray, simplices: np.ndarray) -> np.ndarray:
        """Rows of `values` for the nodes of simplices, each of which lies in one of `cells`."""
        return np.broadcast_to(cells[:, None], simplices.shape) if self.cellwise else simplices


def reference_simplices(grid: Grid) -> np.ndarray:
    """Simplices that fill the reference cell, as rows of its nodes."""
    if grid.shape == "interval":
        order = np.argsort(grid.reference_nodes[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    simplices = Delaunay(grid.reference_nodes).simplices
    corners = grid.reference_nodes[simplices]
    return simplices[np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > _FLAT]

"""Fields on one common set of nodes, as files and pictures need them."""

from typing import Any

import numpy as np
from dolfinx.fem import Function

from ..._discrete.compat.fem import interpolation_points, is_continuous
from ..._discrete.compat.io import degree, lagrange_space
from ..._discrete.compat.mesh import cell_dofs, cell_shape, geometry_degree


class Grid:
    """This rank's own cells, with the nodes of a Lagrange space of degree 1 or 2.

    That space holds the fields, and if `curved` the mesh, exactly up to degree 2. Making a grid
    and sampling on it are collective.
    """

    def __init__(self, *fields: Function, curved: bool = True) -> None:
        self.mesh = fields[0].function_space.mesh
        nodal = [f.function_space for f in fields if not is_cellwise(f)]
        self.degree = min(
            2, max([geometry_degree(self.mesh) if curved else 1, *map(degree, nodal)])
        )
        self.continuous = all(map(is_continuous, nodal))
        self.space = self._choose_space(nodal)
        self.shape = cell_shape(self.mesh)
        self.reference_nodes = interpolation_points(self.space)
        self.points = self.space.tabulate_dof_coordinates()
        owned = self.mesh.topology.index_map(self.mesh.topology.dim).size_local
        self.cells = cell_dofs(self.space)[:owned]

    def sample(self, field: Function) -> np.ndarray:
        """Values for each of `cells` if the field is cellwise constant, else for `points`."""
        if is_cellwise(field):
            return field.x.array[cell_dofs(field.function_space)[: len(self.cells), 0]]
        field.x.scatter_forward()
        if field.function_space is self.space:
            return field.x.array
        sampled = Function(self.space)
        sampled.interpolate(field)
        sampled.x.scatter_forward()
        return sampled.x.array.copy()

    def sample_active_set(self, field: Function) -> np.ndarray:
        """Like `sample`; a node between the field's own is active only if they all are."""
        return np.trunc(np.round(self.sample(field), 6))

    def _choose_space(self, candidates: list[Any]) -> Any:
        for space in candidates:
            if (degree(space), is_continuous(space)) == (self.degree, True) and self.continuous:
                return space
        return lagrange_space(self.mesh, self.degree, continuous=self.continuous)


def is_cellwise(field: Function) -> bool:
    return degree(field.function_space) == 0

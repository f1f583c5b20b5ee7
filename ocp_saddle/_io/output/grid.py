"""Fields on one common set of nodes, as files and pictures need them."""

from typing import Any

import numpy as np
from dolfinx.fem import Function
from scipy.sparse import csr_matrix

from ..._discrete.compat.fem import interpolation_points, is_continuous, reference_element
from ..._discrete.compat.io import degree, lagrange_space
from ..._discrete.compat.mesh import cell_dofs, cell_shape, geometry_degree
from ..._discrete.spaces import pieces as spaces
from ...geometry._reference import basis_values


class Grid:
    """This rank's own cells, with the nodes of a Lagrange space of degree 1 or 2.

    That space holds the fields, and if `curved` the mesh, exactly up to degree 2. Making a grid
    and sampling on it are collective.
    """

    def __init__(self, *fields: Function, curved: bool = True) -> None:
        self.mesh = fields[0].function_space.mesh
        parts = [part.space for f in fields for part in spaces.fields(f.function_space)]
        nodal = [space for space in parts if degree(space) > 0]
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
        self._samplers: dict[int, tuple[Any, csr_matrix]] = {}  # the space keeps its id taken

    def sample(self, field: Function, part: spaces.Piece | None = None) -> np.ndarray:
        """Values for each of `cells` if the field is cellwise constant, else for `points`.

        A vector has a column for each component. Of a mixed Function, name the `part`.
        """
        field.x.scatter_forward()
        space, entries = (part or spaces.piece(field.function_space, ()))[1:]
        values = field.x.array[entries]
        if space.num_sub_spaces:
            values = values.reshape(-1, space.dofmap.index_map_bs)
        if degree(space) == 0:
            return values[cell_dofs(space)[: len(self.cells), 0]]
        if space is self.space:
            return values
        if id(space) not in self._samplers:
            self._samplers[id(space)] = space, self._interpolation(space, len(values))
        return self._samplers[id(space)][1] @ values

    def sample_active_set(self, field: Function, part: spaces.Piece | None = None) -> np.ndarray:
        """Like `sample`; a node between the field's own is active only if they all are."""
        return np.trunc(np.round(self.sample(field, part), 6))

    def _interpolation(self, space: Any, nodes: int) -> csr_matrix:
        """From the nodes of `space` to `points`, each of which is evaluated in one of its cells."""
        ours = cell_dofs(self.space)
        position = np.zeros(len(self.points), dtype=np.int64)
        position[ours.ravel()] = np.arange(ours.size)
        cell, node = np.divmod(position, ours.shape[1])
        weights = basis_values(reference_element(space), self.reference_nodes)[node]
        rows, columns = np.nonzero(weights)
        entries = (weights[rows, columns], (rows, cell_dofs(space)[cell[rows], columns]))
        return csr_matrix(entries, shape=(len(self.points), nodes))

    def _choose_space(self, candidates: list[Any]) -> Any:
        for space in candidates if self.continuous else ():
            if degree(space) == self.degree and not space.num_sub_spaces:
                return space
        return lagrange_space(self.mesh, self.degree, continuous=self.continuous)


def is_cellwise(field: Function) -> bool:
    return degree(field.function_space) == 0

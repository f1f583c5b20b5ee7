"""Interpolation from a mesh to its refinement."""

from typing import Any

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from ocp_saddle._base.errors import InputError
from ocp_saddle._discrete.compat.mesh import cell_dofs, cell_shape
from ocp_saddle._discrete.spaces.pieces import fields

from .._exchange import Lookup
from .._reference import basis_values
from .subdivision import child_vertices, in_parent


class Prolongation:
    """Evaluates in the parent's reference cell, so it needs no search for points.

    A node that was snapped to the boundary gets the value of the place that it came from.
    """

    def __init__(
        self, mesh: Mesh, coarse_cells: Any, parents: np.ndarray, kinds: np.ndarray
    ) -> None:
        """`parents` has a global index of the map `coarse_cells` for each local cell of `mesh`."""
        self._mesh = mesh  # keeps the communicator alive
        self._coarse_count = coarse_cells.size_global
        parents, rows = np.unique(parents, return_inverse=True)
        self._fetch = Lookup(mesh.comm, coarse_cells.size_local, parents)
        self._by_kind = []
        for kind in range(len(child_vertices(cell_shape(mesh)))):
            cells = np.flatnonzero(kinds == kind).astype(np.int32)
            self._by_kind.append((cells, rows[cells].astype(np.int32)))

    def __call__(self, coarse: Function, fine: Function) -> None:
        source, target = coarse.function_space, fine.function_space
        topology = source.mesh.topology
        if topology.index_map(topology.dim).size_global != self._coarse_count:
            raise InputError("the coarse function is not on the mesh that was refined")
        if target.ufl_domain() is not self._mesh.ufl_domain():
            raise InputError("the fine function is not on the refined mesh")
        sources, targets = fields(source), fields(target)
        if [_width(part.space) for part in sources] != [_width(part.space) for part in targets]:
            raise InputError("the coarse and the fine function differ in fields or components")
        coarse.x.scatter_forward()
        for old, new in zip(sources, targets, strict=True):
            values = coarse.x.array[old.entries]
            fine.x.array[new.entries] = self._interpolate(values, old.space, new.space)
        fine.x.scatter_forward()

    def _interpolate(self, values: np.ndarray, source: Any, target: Any) -> np.ndarray:
        """The entries of a scalar or vector field in `target`, from those in `source`."""
        width, nodes = _width(target), target.dofmap.index_map
        points = in_parent(cell_shape(self._mesh), target.element.basix_element.points)
        weights = [basis_values(source.element.basix_element, x).T for x in points]
        coarse_dofs, fine_dofs = cell_dofs(source), cell_dofs(target)
        result = np.zeros((width, nodes.size_local + nodes.num_ghosts))
        for old, new in zip(values.reshape(-1, width).T, result, strict=True):
            coefficients = self._fetch(old[coarse_dofs])
            for (cells, parents), matrix in zip(self._by_kind, weights, strict=True):
                new[fine_dofs.take(cells, axis=0)] = coefficients.take(parents, axis=0) @ matrix
        return result.T.ravel()


def _width(space: Any) -> int:
    return int(space.dofmap.index_map_bs)

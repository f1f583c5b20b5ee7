"""The values of Lagrange Functions at points, with their first and second derivatives."""

from functools import cached_property
from itertools import product
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..compat.fem import is_lagrange, reference_element
from ..compat.mesh import cell_dofs, cell_nodes
from ..spaces.pieces import component_paths, subspace
from .expressions import Component
from .locate import Located, coordinate_element, locate

_ROUNDING = 1e-14  # of the largest basis function at a point: less is zero


class Probes:
    """This rank's points, whose coordinates are the rows of `points`."""

    def __init__(self, mesh: Mesh, found: Located, points: Array) -> None:
        self._mesh, self._found, self.indices, self.points = mesh, found, found.indices, points
        self._rows: dict[Any, tuple[Array, Array]] = {}

    def of(self, function: Any, values: Array, component: Component, axes: Component) -> Array:
        """A derivative of one component of the Function, if its entries were `values`."""
        weights, entries = self.stencil(function, component, axes)
        return np.einsum("pn,pn->p", weights, values[entries])

    def stencil(self, function: Any, component: Component, axes: Component) -> tuple[Array, Array]:
        """By point: the weights that give this derivative, and the entries that they apply to."""
        if (key := (id(function), component, axes)) not in self._rows:
            space = _scalar_space(function, component)
            weights = self._basis(reference_element(space), axes)
            noise = _ROUNDING * np.abs(weights).max(axis=1, keepdims=True)
            weights = np.where(np.abs(weights) > noise, weights, 0.0)
            self._rows[key] = weights, cell_dofs(space)[self._found.cells]
        return self._rows[key]

    def _basis(self, element: Any, axes: Component) -> Array:
        """That derivative of each basis function, by point."""
        if len(axes) > 2:
            raise InputError("derivatives beyond the second cannot be evaluated at a point")
        if not len(self.indices):
            return np.zeros((0, element.dim))
        values, slopes, curvatures = self._tabulated(element)
        if not axes:
            return values
        inverse, bends = self._geometry
        gradients = np.einsum("pdx,dpn->xpn", inverse, slopes)
        if len(axes) == 1:
            return gradients[axes[0]]
        curvatures = curvatures - np.einsum("xpn,depx->depn", gradients, bends)
        return np.einsum("pd,pe,depn->pn", *(inverse[..., axis] for axis in axes), curvatures)

    def _tabulated(self, element: Any) -> tuple[Array, Array, Array]:
        """The basis, and its first and second derivatives along the reference cell's axes."""
        table = element.tabulate(2, np.ascontiguousarray(self._found.reference))[..., 0]
        units = np.eye(self._mesh.topology.dim, dtype=int)
        first = [basix.index(*map(int, a)) for a in units]
        second = [basix.index(*map(int, a + b)) for a, b in product(units, units)]
        return table[0], table[first], table[np.reshape(second, units.shape)]

    @cached_property
    def _geometry(self) -> tuple[Array, Array]:
        """The inverse Jacobian of each cell's map, and the map's second derivatives."""
        nodes = self._mesh.geometry.x[cell_nodes(self._mesh)[self._found.cells]]
        _, slopes, curvatures = self._tabulated(coordinate_element(self._mesh))
        jacobian = np.einsum("dpn,pnx->pxd", slopes, nodes)
        return np.linalg.pinv(jacobian), np.einsum("depn,pnx->depx", curvatures, nodes)


def probes_at(mesh: Mesh, points: Array) -> Probes:
    """This rank's share of `points`, which are the same on all ranks. Collective."""
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    found = locate(mesh, points)
    return Probes(mesh, found, points[found.indices])


def _scalar_space(function: Any, component: Component) -> Any:
    paths, shape = component_paths(function.function_space), function.ufl_shape
    if len(paths) == np.prod(shape):
        place = np.ravel_multi_index(component, shape) if shape else 0
        if is_lagrange(space := subspace(function.function_space, paths[place])):
            return space
    raise InputError(f"values at points need Lagrange Functions, and {function.name!r} is none")

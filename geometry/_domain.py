"""A mesh with its groups."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from ocp_saddle._base.errors import InputError
from ocp_saddle._discrete.compat.mesh import cell_shape

from ._groups import Group
from ._marking import Where, marked_cells, marked_facets
from ._measure import GroupMeasure, flattened
from ._names import remember
from ._parts import Cells, Facets
from ._reference import NODE_COUNTS
from ._refining.prolongation import Prolongation
from ._refining.refinement import check_refinement, refine
from ._user_tags import tagged_cells, tagged_facets

_PROLONGATIONS: "WeakKeyDictionary[Domain, Prolongation]" = WeakKeyDictionary()


class Domain:
    """A DOLFINx mesh whose parts go by name or number.

    The measures `dx`, `ds` and `dS` work bare or on groups: `ds("left", "top")`, `dx(2, degree=4)`.
    Every domain has the groups "domain" and "boundary". Under MPI, all ranks make each call.

    To wrap a mesh of your own, pass it with its MeshTags, whose values become the group numbers.
    """

    def __init__(self, mesh: Mesh, cell_tags: Any = None, facet_tags: Any = None) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"a Domain needs a DOLFINx mesh, not {type(mesh).__name__}")
        if cell_shape(mesh) not in NODE_COUNTS:
            raise InputError(f"the cell type {cell_shape(mesh)} is not supported")
        self._cells = cells = tagged_cells(mesh, cell_tags)
        self._facets = facets = tagged_facets(mesh, facet_tags)
        remember(facets)
        self.mesh = mesh
        self.dx = GroupMeasure("dx", mesh.ufl_domain(), cells.subdomain)
        self.ds = GroupMeasure("ds", mesh.ufl_domain(), facets.exterior_subdomain)
        self.dS = GroupMeasure("dS", mesh.ufl_domain(), facets.interior_subdomain)

    def cells(self, *groups: Group) -> np.ndarray:
        """The sorted local indices of the cells in any of the groups; without groups, of all."""
        return self._cells.indices(flattened(groups))

    def facets(self, *groups: Group) -> np.ndarray:
        """The sorted local indices of the facets in any of the groups, or else on the boundary."""
        return self._facets.indices(flattened(groups))

    def mark(self, name: str, where: Where, *, cells: bool = False) -> "Domain":
        """A Domain on the same mesh with one more group of facets, or with `cells` of cells.

        `where(x)` says for points, with a row for each coordinate, whether they belong to the
        group. Of a region, a group of facets holds only those on the boundary of the mesh.
        """
        if cells:
            marked = from_parts(marked_cells(self._cells, name, where), self._facets)
        else:
            marked = from_parts(self._cells, marked_facets(self._facets, name, where))
        if self in _PROLONGATIONS:
            _PROLONGATIONS[marked] = _PROLONGATIONS[self]
        return marked

    def refine(self) -> "Domain":
        """A new domain with every edge halved and the same groups. The unit disc stays round."""
        check_refinement(self.mesh, 1)
        cells, facets, prolongation = refine(self._cells, self._facets)
        fine = from_parts(cells, facets)
        _PROLONGATIONS[fine] = prolongation
        return fine

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"<Domain of {topology.index_map(topology.dim).size_global} cells "
            f"({topology.cell_name()}); cell groups {self._cells}; facet groups {self._facets}>"
        )


def from_parts(cells: Cells, facets: Facets) -> Domain:
    return Domain(cells.mesh, cells, facets)


def prolong(domain: Domain, coarse: Function, fine: Function) -> None:
    """Interpolate a scalar, vector or mixed Function on the domain that `domain` refines."""
    if domain not in _PROLONGATIONS:
        raise InputError("this domain is not the refinement of another")
    _PROLONGATIONS[domain](coarse, fine)

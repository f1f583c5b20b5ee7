"""A mesh with its groups."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from ocp_saddle._compat.mesh import cell_shape
from ocp_saddle._errors import InputError

from ._groups import Group
from ._measure import GroupMeasure, flattened
from ._memory import check_memory
from ._parts import Cells, Facets
from ._prolongation import Prolongation
from ._reference import NODE_COUNTS
from ._refinement import Snap, refine
from ._user_tags import tagged_cells, tagged_facets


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
        self._adopt(tagged_cells(mesh, cell_tags), tagged_facets(mesh, facet_tags), None)

    @classmethod
    def _from_parts(cls, cells: Cells, facets: Facets, snap: Snap | None = None) -> "Domain":
        domain = cls.__new__(cls)
        domain._adopt(cells, facets, snap)
        return domain

    def _adopt(self, cells: Cells, facets: Facets, snap: Snap | None) -> None:
        self._cells, self._facets, self._snap = cells, facets, snap
        self._prolongation: Prolongation | None = None
        self.mesh = cells.mesh
        self.dx = GroupMeasure("dx", self.mesh.ufl_domain(), cells.subdomain)
        self.ds = GroupMeasure("ds", self.mesh.ufl_domain(), facets.exterior_subdomain)
        self.dS = GroupMeasure("dS", self.mesh.ufl_domain(), facets.interior_subdomain)

    def cells(self, *groups: Group) -> np.ndarray:
        """The sorted local indices of the cells in any of the groups; without groups, of all."""
        return self._cells.indices(flattened(groups))

    def facets(self, *groups: Group) -> np.ndarray:
        """The sorted local indices of the facets in any of the groups, or else on the boundary."""
        return self._facets.indices(flattened(groups))

    def refine(self) -> "Domain":
        """A new domain with every edge halved and the same groups. The unit disc stays round."""
        self._check_refinement(1)
        cells, facets, prolongation = refine(self._cells, self._facets, self._snap)
        fine = Domain._from_parts(cells, facets, self._snap)
        fine._prolongation = prolongation
        return fine

    def _prolong(self, coarse: Function, fine: Function) -> None:
        """Interpolate a scalar function on the domain that this one refines into `fine`."""
        if self._prolongation is None:
            raise InputError("this domain is not the refinement of another")
        self._prolongation(coarse, fine)

    def _check_refinement(self, times: int) -> None:
        """Raise an InputError unless the mesh can be refined so many times."""
        if not isinstance(times, Integral) or times < 0:
            raise InputError(f"the number of refinements must be 0, 1, 2, ..., not {times!r}")
        if times > 0:
            topology = self.mesh.topology
            growth = 2.0 ** (topology.dim * times) if times < 300 else np.inf
            cells = topology.index_map(topology.dim).size_global * growth
            nodes = cells / {"triangle": 2, "tetrahedron": 6}.get(cell_shape(self.mesh), 1)
            check_memory(self.mesh.comm, nodes, topology.dim, f"refinement to level {times}")

    def __repr__(self) -> str:
        topology = self.mesh.topology
        return (
            f"<Domain of {topology.index_map(topology.dim).size_global} cells "
            f"({topology.cell_name()}); cell groups {self._cells}; facet groups {self._facets}>"
        )

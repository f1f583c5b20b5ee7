"""Uniform refinement of every supported cell type, with each rank cutting its share of cells.

The nodes of the fine mesh are those of a Lagrange space of twice the geometry's degree on the
coarse one, so DOLFINx numbers them across ranks, and curved cells keep their shape.
"""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ocp_saddle._base.errors import InputError
from ocp_saddle._base.parallel import on_any_rank
from ocp_saddle._discrete.compat import mesh as compat

from .._distribution import MeshArrays, distribute, input_positions
from .._exchange import Lookup, Route
from .._memory import check_memory
from .._parts import Cells, Facets, local_count
from .._reference import basis_values, lagrange
from .prolongation import Prolongation
from .subdivision import child_kinds, child_nodes, parent_sides

# The most cells on a rank, over the mean. A smaller value repartitions more often, and a larger one
# leaves ranks idle.
_TOLERATED_IMBALANCE = 1.06


def check_refinement(mesh: Mesh, times: int) -> None:
    """Raise an InputError unless the mesh can be refined so many times."""
    if not isinstance(times, Integral) or times < 0:
        raise InputError(f"the number of refinements must be 0, 1, 2, ..., not {times!r}")
    if times > 0:
        topology = mesh.topology
        growth = 2.0 ** (topology.dim * times) if times < 300 else np.inf
        cells = topology.index_map(topology.dim).size_global * growth
        nodes = cells / {"triangle": 2, "tetrahedron": 6}.get(compat.cell_shape(mesh), 1)
        check_memory(mesh.comm, nodes, topology.dim, f"refinement to level {times}")


def refine(cells: Cells, facets: Facets) -> tuple[Cells, Facets, Prolongation]:
    mesh, comm = cells.mesh, cells.mesh.comm
    shape, degree = compat.cell_shape(mesh), compat.geometry_degree(mesh)
    if degree > 2:
        raise InputError(f"cells of order {degree} cannot be refined, only those of order 1 and 2")
    index_map = mesh.topology.index_map(mesh.topology.dim)
    points, nodes, kinds = _fine_nodes(facets)

    in_order = _input_order(mesh)
    nodes, kinds, parents = (
        in_order(nodes),
        in_order(kinds),
        in_order(compat.global_indices(index_map)),
    )
    children = kinds.shape[1]
    arrays = MeshArrays(
        shape,
        points,
        _for_children(nodes, child_nodes(shape, degree), kinds),
        np.repeat(in_order(cells.labels), children),
        _child_side_labels(shape, in_order(facets.labels), kinds),
        cells.groups,
        facets.groups,
        facets.snap,
    )
    owners = _inherited_owners(comm, index_map.size_local, np.repeat(parents, children))
    fine_cells, fine_facets = distribute(comm, arrays, owners)

    fetch = Lookup(comm, len(arrays.cells), input_positions(fine_cells.mesh))
    prolongation = Prolongation(
        fine_cells.mesh, index_map, fetch(np.repeat(parents, children)), fetch(kinds.ravel())
    )
    return fine_cells, fine_facets, prolongation


def _fine_nodes(facets: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owned fine nodes' coordinates; each coarse cell's fine nodes and kinds of children."""
    mesh = facets.mesh
    shape, degree = compat.cell_shape(mesh), compat.geometry_degree(mesh)
    space = compat.equispaced_space(mesh, 2 * degree)
    dofs, numbers = compat.cell_dofs(space), compat.global_indices(space.dofmap.index_map)
    lattice = lagrange(shape, 2 * degree)
    coarse = mesh.geometry.x[:, : mesh.geometry.dim][compat.cell_nodes(mesh)]
    points = np.empty((len(numbers), mesh.geometry.dim))
    points[dofs] = basis_values(lagrange(shape, degree), lattice.points) @ coarse
    if facets.snap is not None:  # a domain that can snap has its whole boundary as a group
        cell, side = np.nonzero(np.isin(facets.labels, list(facets.groups.find(facets.whole))))
        new = dofs[cell[:, None], np.array(lattice.entity_dofs[-2])[side]].ravel()
        points[new] = facets.snap(points[new])
    return points[: space.dofmap.index_map.size_local], numbers[dofs], child_kinds(shape, coarse)


def _input_order(mesh: Mesh) -> Callable[[np.ndarray], np.ndarray]:
    """Deals the owned cells' rows out in input order, which does not depend on the rank count."""
    comm, dim = mesh.comm, mesh.topology.dim
    index_map = mesh.topology.index_map(dim)
    positions = input_positions(mesh)
    if on_any_rank(comm, len(positions) != local_count(mesh, dim)):  # a submesh may have none
        positions = compat.global_indices(index_map)
    positions = positions[: index_map.size_local]
    end = comm.allreduce(int(positions.max(initial=0)), op=MPI.MAX) + 1
    route = Route(comm, positions * comm.size // end)
    order = np.argsort(route.forward(positions))
    return lambda rows: route.forward(rows[: index_map.size_local])[order]


def _for_children(rows: np.ndarray, columns: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """For each child, the entries of its parent's row that `columns` lists for its kind."""
    parents = np.arange(len(rows))[:, None, None]
    return rows[parents, columns[kinds]].reshape(-1, columns.shape[1])


def _child_side_labels(shape: str, labels: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    with_none_last = np.pad(labels, ((0, 0), (0, 1)))
    return _for_children(with_none_last, parent_sides(shape), kinds)


def _inherited_owners(comm: MPI.Comm, owned: int, parents: np.ndarray) -> np.ndarray | None:
    """Children stay with their parent, which saves partitioning, unless the load is uneven."""
    counts = comm.allgather(owned)
    if comm.size == 1 or max(counts) > _TOLERATED_IMBALANCE * np.mean(counts):
        return None
    return np.searchsorted(np.cumsum(counts), parents, side="right").astype(np.int32)

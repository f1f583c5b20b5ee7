"""What differs between DOLFINx versions in building and reading a mesh's arrays."""

from collections.abc import Callable
from typing import Any

import basix
import dolfinx
import dolfinx.geometry
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh
from mpi4py import MPI

from .jit import safe_compilation

try:
    import basix.ufl as basix_ufl
except ImportError:  # DOLFINx 0.5
    basix_ufl = None

# Takes the offsets and neighbours of the dual graph's local rows, and gives the offsets and ranks
# that each cell goes to, its owner first.
Destinations = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def create_mesh(
    comm: MPI.Comm,
    shape: str,
    degree: int,
    points: np.ndarray,
    cells: np.ndarray,
    destinations: Destinations | None = None,
) -> Mesh:
    """Distribute a mesh, with the ghost cells that integrals over interior facets need."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    gdim = points.shape[1]
    part = () if destinations is None else (_graph_partitioner(destinations),)
    if basix_ufl is None:
        cell = ufl.Cell(shape, geometric_dimension=gdim)
        domain = ufl.Mesh(ufl.VectorElement("Lagrange", cell, degree))
        graph = dolfinx.cpp.graph.AdjacencyList_int64(cells)
        partitioner = dolfinx.cpp.mesh.create_cell_partitioner(*part) if comm.size > 1 else _keep
        ghost_mode = GhostMode.shared_facet if comm.size > 1 else GhostMode.none
        return dolfinx.mesh.create_mesh(comm, graph, points, domain, ghost_mode, partitioner)
    domain = ufl.Mesh(basix_ufl.element("Lagrange", shape, degree, shape=(gdim,)))
    partitioner = _cell_partitioner(*part) if comm.size > 1 else None
    # By keyword, because 0.10 swapped x and e.
    return dolfinx.mesh.create_mesh(comm, cells, x=points, e=domain, partitioner=partitioner)


def _keep(_comm: MPI.Comm, _parts: int, _dimension: int, cells: Any, _ghosts: Any) -> Any:
    """All cells stay on the only rank. DOLFINx 0.5 would build their dual graph to find that."""
    return dolfinx.cpp.graph.AdjacencyList_int32(np.zeros((cells.num_nodes, 1), dtype=np.int32))


def _graph_partitioner(destinations: Destinations) -> Callable[..., Any]:
    def partition(_comm: MPI.Comm, _parts: int, graph: Any, _ghosting: bool) -> Any:
        offsets, ranks = destinations(graph.offsets, graph.array)
        return dolfinx.cpp.graph.AdjacencyList_int32(
            ranks.astype(np.int32), offsets.astype(np.int32)
        )

    return partition


def _cell_partitioner(*part: Callable[..., Any]) -> Any:
    create = dolfinx.cpp.mesh.create_cell_partitioner
    try:
        return create(*part, GhostMode.shared_facet, 2)
    except TypeError:  # before 0.11, the number of cells at a facet is no argument
        return create(*part, GhostMode.shared_facet)


def equispaced_space(mesh: Mesh, degree: int) -> Any:
    """The continuous Lagrange space whose nodes form a regular lattice in each cell."""
    shape = cell_shape(mesh)
    variant = basix.LagrangeVariant.equispaced
    if basix_ufl is None:
        element = ufl.FiniteElement("Lagrange", mesh.ufl_cell(), degree, variant="equispaced")
        with safe_compilation():
            return dolfinx.fem.FunctionSpace(mesh, element)
    return dolfinx.fem.functionspace(mesh, basix_ufl.element("Lagrange", shape, degree, variant))


def cell_shape(mesh: Mesh) -> str:
    return str(mesh.topology.cell_name())


def geometry_degree(mesh: Mesh) -> int:
    degree = mesh.ufl_domain().ufl_coordinate_element().degree
    return int(degree() if callable(degree) else degree)


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """Rows of `mesh.geometry.x`, for each local cell."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    nodes = dofmaps[0] if isinstance(dofmaps, list) else mesh.geometry.dofmap
    if isinstance(nodes, np.ndarray):
        return nodes
    return np.asarray(nodes.array).reshape(-1, mesh.geometry.cmap.create_dof_layout().num_dofs)


def cell_dofs(space: Any) -> np.ndarray:
    """Local degrees of freedom, for each local cell."""
    dofs = space.dofmap.list
    if isinstance(dofs, np.ndarray):
        return dofs
    return np.asarray(dofs.array).reshape(-1, space.dofmap.dof_layout.num_dofs)


def candidate_cells(mesh: Mesh, points: np.ndarray, padding: float) -> tuple[np.ndarray, ...]:
    """Pairs of a point's index and a local cell whose padded box holds it."""
    geometry = dolfinx.geometry
    tree = (getattr(geometry, "bb_tree", None) or geometry.BoundingBoxTree)(
        mesh, mesh.topology.dim, padding=padding
    )
    collide = getattr(geometry, "compute_collisions_points", None) or geometry.compute_collisions
    found = collide(tree, np.ascontiguousarray(points))
    return np.repeat(np.arange(len(points)), np.diff(found.offsets)), np.array(found.array)


def global_indices(index_map: Any) -> np.ndarray:
    """The global number of each owned and ghost index."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts]).astype(np.int64)


def gmsh_node_order(shape: str, nodes: int) -> np.ndarray:
    """The columns of a gmsh element, in the order that DOLFINx wants."""
    return np.asarray(dolfinx.cpp.io.perm_gmsh(dolfinx.mesh.to_type(shape), nodes))


def vtk_node_order(shape: str, nodes: int) -> np.ndarray:
    """The columns of a VTK or XDMF cell, in the order that DOLFINx wants."""
    return np.asarray(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shape), nodes))

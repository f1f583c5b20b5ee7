"""From arrays to a DOLFINx mesh that is spread over the ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ocp_saddle._base.parallel import collective_errors
from ocp_saddle._discrete.compat.mesh import create_mesh

from ._exchange import Lookup
from ._groups import Groups
from ._parts import Cells, Facets, Snap
from ._reference import NODE_COUNTS


@dataclass(frozen=True)
class MeshArrays:
    """One rank's share of a mesh. Nodes and cells are numbered through the ranks in turn."""

    shape: str
    points: np.ndarray
    cells: np.ndarray
    cell_labels: np.ndarray
    side_labels: np.ndarray  # [cell, side]
    cell_groups: Groups
    facet_groups: Groups
    snap: Snap | None = None

    def without_rows(self) -> "MeshArrays":
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            cell_labels=self.cell_labels[:0],
            side_labels=self.side_labels[:0],
        )


def from_first_rank(comm: MPI.Comm, make: Callable[[], MeshArrays]) -> MeshArrays:
    """Call `make` on rank 0. The others get an empty share, or the same error."""
    with collective_errors(comm):
        arrays = make() if comm.rank == 0 else None
    empty: MeshArrays = comm.bcast(arrays and arrays.without_rows())
    return arrays or empty


def distribute(
    comm: MPI.Comm, arrays: MeshArrays, owners: np.ndarray | None = None
) -> tuple[Cells, Facets]:
    """Give each cell to its rank in `owners`, or to the one that DOLFINx's partitioner picks."""
    degree = NODE_COUNTS[arrays.shape].index(arrays.cells.shape[1]) + 1
    destinations = None if owners is None else partial(_destinations, comm, owners)
    mesh = create_mesh(comm, arrays.shape, degree, arrays.points, arrays.cells, destinations)
    fetch = Lookup(comm, len(arrays.cells), input_positions(mesh))
    return (
        Cells(mesh, fetch(arrays.cell_labels), arrays.cell_groups),
        Facets(mesh, fetch(arrays.side_labels), arrays.facet_groups, arrays.snap),
    )


def input_positions(mesh: Mesh) -> np.ndarray:
    """Where each local cell stood in the arrays that the mesh was made from."""
    return np.array(mesh.topology.original_cell_index, dtype=np.int64)


def _destinations(
    comm: MPI.Comm, owners: np.ndarray, offsets: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cell goes to its owner and, as a ghost, to the owners of its neighbours."""
    cells = np.repeat(np.arange(len(owners)), np.diff(offsets))
    ranks = Lookup(comm, len(owners), neighbours)(owners)
    foreign = ranks != owners[cells]
    cells, ranks = np.divmod(np.unique(cells[foreign] * comm.size + ranks[foreign]), comm.size)
    counts = 1 + np.bincount(cells, minlength=len(owners))
    return np.concatenate([[0], np.cumsum(counts)]), np.insert(owners, cells + 1, ranks)

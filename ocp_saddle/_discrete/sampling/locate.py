"""Finds the cell of each point, and its place in the reference cell. One rank gets each point."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..compat.mesh import candidate_cells, cell_nodes, cell_shape, geometry_degree

# A point this near to a cell is inside: shares of the mesh's extent, and of its distance from the
# origin. They lie above the rounding of coordinates. Larger ones would accept points outside.
_NEAR_BY_EXTENT, _NEAR_BY_DISTANCE = 1e-9, 1e-14
_NEWTON_STEPS = 12  # to invert a cell's map; an affine one needs one
_BULGE = 0.25  # of its size: how far a curved cell may reach beyond the box of its nodes


class Located(NamedTuple):
    """This rank's points."""

    indices: Array
    cells: Array
    reference: Array


def locate(mesh: Mesh, points: Array) -> Located:
    """`points` are the same on all ranks, with three columns."""
    comm, x, dimension = mesh.comm, mesh.geometry.x, mesh.topology.dim
    box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    near = _NEAR_BY_EXTENT * box.sum(axis=0).max() + _NEAR_BY_DISTANCE * np.abs(box).max()
    nodes, padding = cell_nodes(mesh), near
    if geometry_degree(mesh) > 1 and len(nodes):
        padding += _BULGE * np.ptp(x[nodes], axis=1).max()
    indices, cells = candidate_cells(mesh, points, float(padding))
    own = cells < mesh.topology.index_map(dimension).size_local
    indices, cells = indices[own], cells[own]
    reference, distances = _pull_back(mesh, x[nodes[cells]], points[indices])
    order = np.lexsort((distances, indices))
    order = order[distances[order] <= near]
    best = order[np.unique(indices[order], return_index=True)[1]]
    owners = np.full(len(points), comm.size)
    owners[indices[best]] = comm.rank
    comm.Allreduce(MPI.IN_PLACE, owners, op=MPI.MIN)
    if len(outside := np.flatnonzero(owners == comm.size)):
        place = ", ".join(f"{c:.10g}" for c in points[outside[0], : mesh.geometry.dim])
        others = f", and so do {len(outside) - 1} more" * (len(outside) > 1)
        raise InputError(f"point {outside[0]} at ({place}) lies outside the mesh{others}")
    best = best[owners[indices[best]] == comm.rank]
    return Located(indices[best], cells[best], reference[best])


def coordinate_element(mesh: Mesh) -> Any:
    """The Basix element that maps the reference cell to a cell's nodes."""
    return basix.create_element(
        basix.ElementFamily.P,
        getattr(basix.CellType, cell_shape(mesh)),
        geometry_degree(mesh),
        basix.LagrangeVariant.equispaced,
    )


def _pull_back(mesh: Mesh, nodes: Array, points: Array) -> tuple[Array, Array]:
    """A point of each reference cell that maps near to the given one, and their distance."""
    shape, dimension = cell_shape(mesh), mesh.topology.dim
    reference = np.full((len(points), dimension), 1 / (dimension + 1))
    if not len(points):
        return reference, np.zeros(0)
    element = coordinate_element(mesh)

    def mapped(order: int) -> Array:
        return np.einsum("dpn,pnx->dpx", element.tabulate(order, reference)[..., 0], nodes)

    for _ in range(_NEWTON_STEPS):
        image, *slopes = mapped(1)
        inverse = np.linalg.pinv(np.stack(slopes, axis=-1))
        reference = np.clip(reference + np.einsum("pdx,px->pd", inverse, points - image), -1, 2)
    reference = np.clip(reference, 0.0, 1.0)
    if shape in ("triangle", "tetrahedron"):
        reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1.0)
    return reference, np.linalg.norm(mapped(0)[0] - points, axis=1)

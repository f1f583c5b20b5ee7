"""Facet groups from a second file, as meshio's users keep them."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ocp_saddle._base.errors import InputError

from .._distribution import MeshArrays
from .._reference import DIMENSIONS, facet_vertices
from .elements import Block, Elements, facet_blocks, label_facets

# Nodes of the two files are the same within this share of the coordinates' size, which admits
# single precision or six digits of text. Far from the origin, that of the mesh's extent limits it.
_SAME_BY_SIZE, _SAME_BY_EXTENT = 1e-6, 1e-4


class AnotherMesh(InputError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"it is from another mesh: {cause}")


def with_facets(arrays: MeshArrays, mesh: Elements, facets: Elements) -> MeshArrays:
    """`arrays`, which were made from `mesh`, with the facet groups of `facets` for their own."""
    dim, width = DIMENSIONS[arrays.shape], facet_vertices(arrays.shape).shape[1]
    blocks = [replace(b, nodes=b.nodes[:, :width]) for b in facet_blocks(facets, arrays.shape)]
    if not blocks:
        raise InputError(f"it has no groups of facets that fit a mesh of {arrays.shape} cells")
    cells = np.concatenate([block.nodes for block in mesh.of_dimension(dim)])
    if len(facets.points):  # else it refers to the mesh's nodes, as DOLFINx's files of tags do
        blocks = _renumbered(blocks, facets.points, mesh.points, dim)
    elif any(b.nodes.min() < 0 or b.nodes.max() >= len(mesh.points) for b in blocks):
        raise AnotherMesh("a facet refers to a node that does not exist")
    # `arrays` has only the nodes that cells use. A curve elsewhere is ignored, as in one file.
    used = np.zeros(len(mesh.points), dtype=bool)
    used[cells] = True
    rows = np.cumsum(used) - 1
    blocks = [replace(b, nodes=rows[b.nodes[used[b.nodes].all(axis=1)]]) for b in blocks]
    elements = Elements(arrays.points, blocks, facets.names)
    labels, groups, strays = label_facets(elements, arrays.shape, arrays.cells)
    if strays or not labels.any():
        raise AnotherMesh(f"{strays or 'all'} of its facets are no side of a cell")
    return replace(arrays, side_labels=labels, facet_groups=groups)


def _renumbered(blocks: list[Block], theirs: np.ndarray, ours: np.ndarray, dim: int) -> list[Block]:
    """Nodes are matched by place, since either file may have been pruned or reordered."""
    axes = min(theirs.shape[1], ours.shape[1])  # a converter may have dropped z from one file
    if axes < dim:
        raise AnotherMesh(f"its nodes have only {axes} coordinates")
    theirs, ours = theirs[:, :axes], ours[:, :axes]
    wanted = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if not np.isfinite(theirs[wanted]).all():
        raise InputError("it has a node whose coordinates are not finite")
    distance, nearest = KDTree(np.nan_to_num(ours), balanced_tree=False).query(theirs[wanted])
    extent = np.nanmax(np.nanmax(ours, axis=0) - np.nanmin(ours, axis=0))
    tolerance = min(_SAME_BY_SIZE * np.nanmax(np.abs(ours)), _SAME_BY_EXTENT * extent)
    if (distance > tolerance).any():
        place = ", ".join(f"{x:g}" for x in theirs[wanted[distance.argmax()]])
        raise AnotherMesh(f"the mesh has no node at ({place})")
    # Along a slit two nodes share a place, and only the number tells them apart.
    same = np.minimum(wanted, len(ours) - 1)
    keeps_number = np.linalg.norm(ours[same] - theirs[wanted], axis=1) <= distance
    rows = np.where(keeps_number, same, nearest)
    return [replace(b, nodes=rows[np.searchsorted(wanted, b.nodes)]) for b in blocks]

"""A mesh as gmsh or a file lists it, and its conversion to cells with labels."""

from dataclasses import dataclass

import numpy as np

from ocp_saddle._base.errors import InputError

from .._distribution import MeshArrays
from .._groups import Groups, label_by_membership
from .._reference import DIMENSIONS, NODE_COUNTS, facet_vertices

# An axis along which a mesh has less than this share of its extent is dropped as rounding.
_FLAT = 1e-10


@dataclass(frozen=True)
class Block:
    """Elements of one shape that lie in the same groups, with nodes in DOLFINx's order."""

    shape: str
    nodes: np.ndarray
    groups: frozenset[int]

    @property
    def dim(self) -> int:
        return DIMENSIONS.get(self.shape, 3)


@dataclass(frozen=True)
class Elements:
    """Cells and facets alike. An element may be listed once for each group that it is in."""

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str]  # by dimension and number
    model_dim: int = 0  # of the geometry that was meshed, if the file tells

    def of_dimension(self, dim: int) -> list[Block]:
        return [block for block in self.blocks if block.dim == dim and len(block.nodes)]

    def names_of_dimension(self, dim: int) -> dict[int, str]:
        return {number: name for (d, number), name in self.names.items() if d == dim and name}


def to_arrays(elements: Elements, *, repeated_cells: bool = True) -> MeshArrays:
    """Keep the elements of the highest dimension, each once, and the nodes that they use."""
    if elements.blocks and not len(elements.points):
        raise InputError("it has no nodes")
    blocks = _cell_blocks(elements)
    shape, dim = blocks[0].shape, blocks[0].dim
    cells = np.concatenate([block.nodes for block in blocks])
    identities = np.arange(len(cells))
    if repeated_cells:
        first, identities = _distinct(cells[:, : NODE_COUNTS[shape][0]])
        cells = cells[first]
    cell_labels, cell_groups = _label(blocks, identities, len(cells), elements)
    facet_labels, facet_groups, _ = label_facets(elements, shape, cells)
    points, cells = _without_unused_nodes(elements.points, cells)
    return MeshArrays(
        shape, _flattened(points, dim), cells, cell_labels, facet_labels, cell_groups, facet_groups
    )


def _cell_blocks(elements: Elements) -> list[Block]:
    blocks = elements.of_dimension(3) or elements.of_dimension(2)
    if not blocks and elements.model_dim < 2 and _are_along_x(elements.points):
        blocks = elements.of_dimension(1)
    if not blocks:
        hint = (
            ", only lines or points (once there is a physical group, gmsh saves only what is in "
            "one: add a Physical Surface or Volume; a file of facets goes with its mesh, as "
            "facets= or --facets; a mesh of intervals must lie along the x axis)"
        )
        raise InputError("it has no cells" + (hint if elements.blocks else ""))
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    listed = " and ".join(f"{shape} with {width} nodes" for shape, width in kinds)
    if len(kinds) > 1:
        raise InputError(f"it has mixed cell types ({listed}); mesh it with one type")
    if kinds[0][1] not in NODE_COUNTS.get(kinds[0][0], ()):
        raise InputError(
            f"its cell type ({listed}) is not supported; use intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra, of first or complete second order"
        )
    return blocks


def _are_along_x(points: np.ndarray) -> bool:
    """Unused nodes count too: they show that the lines are the facets of something larger."""
    if not len(points):
        return False
    extent = np.ptp(points, axis=0)
    return not (extent[1:] > _FLAT * extent[0]).any()


def _distinct(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each set of vertices, and for every row which of those it equals."""
    rows = np.sort(vertices, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    earliest = np.empty_like(order)
    earliest[order] = order[is_new][np.cumsum(is_new) - 1]
    first, identities = np.unique(earliest, return_inverse=True)
    return first, identities


def _label(
    blocks: list[Block], identities: np.ndarray, count: int, elements: Elements
) -> tuple[np.ndarray, Groups]:
    """Label `count` entities, given which of them each row of the blocks is (-1 for none)."""
    pieces = np.split(identities, np.cumsum([len(block.nodes) for block in blocks]))
    members = [(b.groups, rows[rows >= 0]) for b, rows in zip(blocks, pieces, strict=False)]
    names = elements.names_of_dimension(blocks[0].dim) if blocks else {}
    return label_by_membership(count, members, names)


def facet_blocks(elements: Elements, shape: str) -> list[Block]:
    """The grouped elements that could be sides of cells of this shape."""
    width = facet_vertices(shape).shape[1]
    return [
        block
        for block in elements.of_dimension(DIMENSIONS[shape] - 1)
        if block.groups and NODE_COUNTS.get(block.shape, (block.nodes.shape[1],))[0] == width
    ]


def label_facets(
    elements: Elements, shape: str, cells: np.ndarray
) -> tuple[np.ndarray, Groups, int]:
    """labels[cell, side], their groups, and how many grouped facets are the side of no cell."""
    sides = facet_vertices(shape)
    width = sides.shape[1]
    blocks = facet_blocks(elements, shape)
    listed = np.concatenate([cells[:0, :width], *(block.nodes[:, :width] for block in blocks)])
    is_listed = np.zeros(len(elements.points), dtype=bool)
    is_listed[listed] = True
    cell, side = np.nonzero(is_listed[cells][:, sides].all(axis=2))
    first, identities = _distinct(np.concatenate([cells[cell[:, None], sides[side]], listed]))
    of_sides, of_listed = np.split(identities, [len(cell)])
    of_listed = np.where(first[of_listed] < len(cell), of_listed, -1)
    labels, groups = _label(blocks, of_listed, len(first), elements)
    by_side = np.zeros((len(cells), len(sides)), dtype=labels.dtype)
    by_side[cell, side] = labels[of_sides]
    return by_side, groups, int((of_listed < 0).sum())


def _without_unused_nodes(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    return (points, cells) if used.all() else (points[used], (np.cumsum(used) - 1)[cells])


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    """Drop y and z from intervals, and z from a surface on which it is constant."""
    if not np.isfinite(points).all():
        raise InputError("it has a node whose coordinates are not finite")
    if points.shape[1] < dim:
        raise InputError(f"its cells have {dim} dimensions but its nodes {points.shape[1]}")
    if dim == 1:
        return points[:, :1]
    extent = np.ptp(points, axis=0)
    is_flat = dim == 2 and len(extent) == 3 and extent[2] <= _FLAT * extent.max()
    return points[:, :2] if is_flat else points

"""Fields on simplices, and their values at pixels. Each rank samples its own cells.

So rank 0 receives images of fixed size, whatever the size of the mesh, and a slice through a
3D mesh is the same computation as the picture of a 2D one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function
from mpi4py import MPI
from scipy.spatial import Delaunay

from ..output.grid import Grid, is_cellwise
from .bounds import Pair

_PIXELS = 450  # along each axis, about a panel's own; sampling takes time by its square
_CANDIDATES_AT_ONCE = 1 << 19  # pairs of simplex and pixel; more save little time, and take memory
_ROUNDING = 1e-9  # in pixels, and in the reference cell
# Neighbouring hexahedra may split a warped face along different diagonals, leaving a gap. So their
# simplices reach this far beyond themselves, with a weight that counts only in such a gap.
_GAP, _GAP_WEIGHT = 0.1, 1e-9


@dataclass(frozen=True)
class Layer:
    """A field and its active set, as two columns with a row for each cell or each point."""

    values: np.ndarray
    cellwise: bool

    @classmethod
    def of(cls, grid: Grid, field: Function, active: Function) -> "Layer":
        values = np.column_stack([grid.sample(field), grid.sample_active_set(active)])
        return cls(values, is_cellwise(field))

    def with_bounds(self, grid: Grid, bounds: Pair | None) -> "Layer":
        """With two more columns, the lower and the upper bound."""
        none = [np.full(len(self.values), np.nan)] * 2
        columns = none if bounds is None else [grid.sample(bound) for bound in bounds]
        return Layer(np.column_stack([self.values, *columns]), self.cellwise)

    def at_corners(self, cells: np.ndarray, simplices: np.ndarray) -> np.ndarray:
        """Rows of `values` for the nodes of simplices, each of which lies in one of `cells`."""
        rows = np.broadcast_to(cells[:, None], simplices.shape) if self.cellwise else simplices
        return self.values[rows]


@dataclass(frozen=True)
class Image:
    """A layer at the pixels, NaN outside the mesh; complete on rank 0 only."""

    x: np.ndarray
    y: np.ndarray
    field: np.ndarray
    active: np.ndarray
    axes: str
    level: float | None


def reference_simplices(grid: Grid) -> np.ndarray:
    """Simplices that fill the reference cell, as rows of its nodes."""
    if grid.shape == "interval":
        order = np.argsort(grid.reference_nodes[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    simplices = Delaunay(grid.reference_nodes).simplices
    corners = grid.reference_nodes[simplices]
    return simplices[np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) > _ROUNDING]


def rasterise(function: Function, active_set: Function) -> Image:
    """Sample a 2D mesh, or a horizontal slice of a 3D one. Collective."""
    grid = Grid(function)
    layer = Layer.of(grid, function, active_set)
    comm, dim = grid.mesh.comm, grid.mesh.topology.dim
    low, high = _bounding_box(grid)
    axes = np.sort(np.argsort(low - high, kind="stable")[:dim])  # a flat mesh may lie in any plane
    level = _slice_level(grid, layer, (low[2] + high[2]) / 2) if dim == 3 else None
    pixel = (high - low)[axes] / _PIXELS
    origin = low[axes] + pixel / 2
    if level is not None:
        origin[2] = level
    sums = _sum_at_pixels(grid, layer, (grid.points[:, axes] - origin) / pixel)
    comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else sums, sums if comm.rank == 0 else None)
    with np.errstate(invalid="ignore"):
        field, active = (sums[:2] / sums[2]).reshape(2, _PIXELS, _PIXELS)
    x, y = origin[:2, None] + pixel[:2, None] * np.arange(_PIXELS)
    return Image(x, y, field, active, "".join("xyz"[i] for i in axes), level)


def _bounding_box(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    x = grid.points
    box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    grid.mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    return -box[0], box[1]


def _slice_level(grid: Grid, layer: Layer, middle: float) -> float:
    """The height nearest the middle of the active set, or else of the field's support."""
    comm, z = grid.mesh.comm, grid.points[:, 2]
    owned = grid.space.dofmap.index_map.size_local
    heights = z[grid.cells].mean(axis=1) if layer.cellwise else z[:owned]
    for column in (1, 0):
        marked = heights[layer.values[: len(heights), column] != 0]
        total, count = comm.allreduce(np.array([marked.sum(), marked.size]))
        if count:
            nearest = np.concatenate(comm.allgather(_nearest(marked, total / count)))
            return float(_nearest(nearest, total / count)[0])
    return middle


def _nearest(values: np.ndarray, target: float) -> np.ndarray:
    """The value nearest to `target`, as an array that is empty if `values` is."""
    return values[np.argsort(np.abs(values - target))[:1]]


def _sum_at_pixels(grid: Grid, layer: Layer, points: np.ndarray) -> np.ndarray:
    """Weighted sums of the layer's two columns, and the weights. Pixel (i, j) is at (i, j, 0)."""
    slack = _GAP if grid.shape == "hexahedron" else _ROUNDING
    sums = np.zeros((3, _PIXELS**2))
    cells = np.arange(len(grid.cells))
    if points.shape[1] == 3:
        z = points[grid.cells, 2]
        cells = cells[(z.min(axis=1) <= _ROUNDING) & (z.max(axis=1) >= -_ROUNDING)]
    for local in reference_simplices(grid):
        simplices = grid.cells[cells][:, local]
        for rows, pixels in _pixels_in_boxes(points[simplices, :2]):
            weights = _barycentric(points, simplices, rows, pixels)
            outside = -weights.min(axis=1)
            hit = outside < slack
            rows, weights = rows[hit], weights[hit].clip(0)
            weights /= weights.sum(axis=1, keepdims=True)
            values = np.einsum(
                "pc,pcv->vp", weights, layer.at_corners(cells[rows], simplices[rows])
            )
            trust = np.where(outside[hit] < _ROUNDING, 1.0, _GAP_WEIGHT)
            for total, summand in zip(sums, (*values, 1.0), strict=True):
                total += np.bincount(pixels[hit] @ [1, _PIXELS], trust * summand, _PIXELS**2)
    return sums


def _pixels_in_boxes(corners: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a simplex and a pixel in its bounding box, in batches that bound the memory."""
    first = np.ceil(corners.min(axis=1) - _ROUNDING).clip(0, _PIXELS).astype(int)
    last = np.floor(corners.max(axis=1) + _ROUNDING).clip(-1, _PIXELS - 1).astype(int)
    shape = (last - first + 1).clip(0)
    counts = shape.prod(axis=1)
    ends = counts.cumsum()
    for start in range(0, counts.sum(), _CANDIDATES_AT_ONCE):
        pairs = np.arange(start, min(start + _CANDIDATES_AT_ONCE, ends[-1]))
        rows = np.searchsorted(ends, pairs, side="right")
        within = np.divmod(pairs - (ends - counts)[rows], shape[rows, 1])
        yield rows, first[rows] + np.column_stack(within)


def _barycentric(
    points: np.ndarray, simplices: np.ndarray, rows: np.ndarray, pixels: np.ndarray
) -> np.ndarray:
    used, position = np.unique(rows, return_inverse=True)
    corners = points[simplices[used]]
    edges = corners[:, 1:] - corners[:, :1]
    edges[np.linalg.det(edges) == 0] = np.nan  # seen edge-on: it covers no pixel
    offsets = -corners[position, 0]
    offsets[:, :2] += pixels
    weights = np.einsum("pi,pij->pj", offsets, np.linalg.inv(edges)[position])
    return np.column_stack([1 - weights.sum(axis=1), weights])

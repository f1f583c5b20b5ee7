"""A field's values at pixels. Each rank samples its own cells.

So rank 0 receives images of fixed size, whatever the size of the mesh, and a slice through a
3D mesh is the same computation as the picture of a 2D one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx.fem import Function
from mpi4py import MPI
from scipy.sparse import csr_matrix

from ...output.grid import Grid
from .layer import Layer, reference_simplices
from .subjects import ACTIVE, LOWER, VALUE, Field

PIXELS = 450  # along each side of a square, about a panel's own; sampling takes time by its square
LONGEST = 8  # a domain whose sides differ by more than this factor is not drawn to scale
_CANDIDATES_AT_ONCE = 1 << 19  # pairs of simplex and pixel; more save little time, and take memory
_ROUNDING = 1e-9  # in pixels, and in barycentric coordinates
# Neighbouring hexahedra may split a warped face along different diagonals, leaving a gap. So their
# simplices reach this far beyond themselves, with a weight that counts only in such a gap.
_GAP, _GAP_WEIGHT = 0.1, 1e-9


@dataclass(frozen=True)
class Image:
    """A field at the pixels, NaN outside the mesh; complete on rank 0 only."""

    x: np.ndarray
    y: np.ndarray
    field: np.ndarray  # [y, x], or for a vector [component, y, x]
    active: np.ndarray  # likewise
    axes: list[int]  # those of the mesh along x, along y and, for a slice, across it
    level: float | None
    dimension: int  # of the space that the mesh lies in

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edge."""
        x, y = self.x, self.y
        dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
        return x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy

    @property
    def size(self) -> np.ndarray:
        """The field, or a vector's magnitude."""
        return self.field if self.field.ndim == 2 else np.linalg.norm(self.field, axis=0)

    @property
    def in_plane(self) -> np.ndarray:
        """A vector's components along x and y."""
        return self.field[self.axes[:2]]

    def held(self, sign: int) -> np.ndarray:
        """Above one half where that bound is active, in any component."""
        return np.nan_to_num(sign * self.active).reshape(-1, len(self.y), len(self.x)).max(axis=0)


class Raster:
    """Samples a 2D mesh, or a horizontal slice of a 3D one. Making and calling it are collective.

    The pixels are located once. There are about `pixels` squared of them: as many along both axes,
    or else they are `square`. A slice goes through the nodes that `envelope` marks.
    """

    def __init__(self, field: Field, envelope: np.ndarray, pixels: int, *, square: bool) -> None:
        self._layer = layer = Layer.of(field)
        grid, dim = layer.grid, field.mesh.topology.dim
        low, high = _bounding_box(grid)
        axes = np.sort(np.argsort(low - high, kind="stable")[:dim])  # a flat mesh lies in any plane
        sides, counts = (high - low)[axes], np.full(dim, pixels)
        if square:
            stretch = np.sqrt(np.clip(sides[0] / sides[1], 1 / LONGEST, LONGEST))
            counts[:2] = round(pixels * stretch), round(pixels / stretch)
        pixel = sides / counts
        origin = low[axes] + pixel / 2
        self._axes, self._level = axes.tolist(), None
        if dim == 3:
            origin[2] = self._level = _slice_level(layer, envelope, (low[2] + high[2]) / 2)
        self._x, self._y = (origin[i] + pixel[i] * np.arange(counts[i]) for i in (0, 1))
        self._weights = _weights(layer, (grid.points[:, axes] - origin) / pixel, counts[:2])
        self._total = self._summed(np.ones(self._weights.shape[1]))

    def __call__(self, nodal: np.ndarray) -> Image:
        values, mesh = self._layer.values(nodal[..., :LOWER]), self._layer.grid.mesh
        shape = values.shape[1:2] * (values.shape[1] > 1) + (len(self._y), len(self._x))
        with np.errstate(invalid="ignore"):
            field = (self._summed(values[..., VALUE]).T / self._total).reshape(shape)
            active = (self._summed(values[..., ACTIVE]).T / self._total).reshape(shape)
        if mesh.comm.rank:  # it would keep an image for each frame, and draw none
            field = active = np.zeros((0, 0))
        return Image(self._x, self._y, field, active, self._axes, self._level, mesh.geometry.dim)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        comm, sums = self._layer.grid.mesh.comm, np.ascontiguousarray(self._weights @ values)
        comm.Reduce(MPI.IN_PLACE if comm.rank == 0 else sums, sums if comm.rank == 0 else None)
        return sums


def rasterise(function: Function, active_set: Function) -> Image:
    """One image of a scalar function. Collective."""
    field = Field(function.function_space, [()])
    nodal = field.read(function, active_set, None)
    return Raster(field, nodal, PIXELS, square=False)(nodal)


def _bounding_box(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    x = grid.points
    box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    grid.mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    return -box[0], box[1]


def _slice_level(layer: Layer, envelope: np.ndarray, middle: float) -> float:
    """The height nearest the middle of the active set, or else of the field's support."""
    grid, values = layer.grid, layer.values(envelope[..., :LOWER])
    comm, z = grid.mesh.comm, grid.points[:, 2]
    owned = grid.space.dofmap.index_map.size_local
    heights = z[grid.cells].mean(axis=1) if layer.cellwise else z[:owned]
    for column in (ACTIVE, VALUE):
        marked = heights[values[: len(heights), :, column].any(axis=1)]
        total, count = comm.allreduce(np.array([marked.sum(), marked.size]))
        if count:
            nearest = np.concatenate(comm.allgather(_nearest(marked, total / count)))
            return float(_nearest(nearest, total / count)[0])
    return middle


def _nearest(values: np.ndarray, target: float) -> np.ndarray:
    """The value nearest to `target`, as an array that is empty if `values` is."""
    return values[np.argsort(np.abs(values - target))[:1]]


def _weights(layer: Layer, points: np.ndarray, counts: np.ndarray) -> csr_matrix:
    """The weight of each of the layer's rows in each pixel. Pixel (i, j) is at (i, j, 0)."""
    grid = layer.grid
    slack = _GAP if grid.shape == "hexahedron" else _ROUNDING
    cells = np.arange(len(grid.cells))
    if points.shape[1] == 3:
        z = points[grid.cells, 2]
        cells = cells[(z.min(axis=1) <= _ROUNDING) & (z.max(axis=1) >= -_ROUNDING)]
    entries = [(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
    for local in reference_simplices(grid):
        simplices = grid.cells[cells][:, local]
        for rows, pixels in _pixels_in_boxes(points[simplices, :2], counts):
            weights = _barycentric(points, simplices, rows, pixels)
            outside = -weights.min(axis=1)
            hit = outside < slack
            rows, weights = rows[hit], weights[hit].clip(0)
            weights /= weights.sum(axis=1, keepdims=True)
            weights[outside[hit] >= _ROUNDING] *= _GAP_WEIGHT
            targets = np.repeat(pixels[hit] @ [1, counts[0]], len(local))
            sources = layer.rows(cells[rows], simplices[rows])
            entries.append((weights.ravel(), targets, sources.ravel()))
    weights, targets, sources = map(np.concatenate, zip(*entries, strict=True))
    shape = counts.prod(), len(grid.cells if layer.cellwise else points)
    return csr_matrix((weights, (targets, sources)), shape=shape)


def _pixels_in_boxes(
    corners: np.ndarray, sides: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pairs of a simplex and a pixel in its bounding box, in batches that bound the memory."""
    first = np.ceil(corners.min(axis=1) - _ROUNDING).clip(0, sides).astype(int)
    last = np.floor(corners.max(axis=1) + _ROUNDING).clip(-1, sides - 1).astype(int)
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

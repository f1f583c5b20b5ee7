"""The tiles of a stacked matrix, and their products with the segments of an array."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from .algebra import Array, Scope, WorkVector
from .layout import Layout

# Entries of the steps that are multiplied in one call. More saves calls, until the cache overflows.
_BATCH = 70_000


class Tile(NamedTuple):
    row: int  # segments
    column: int
    matrix: PETSc.Mat
    factor: float = 1.0
    transposed: bool = False
    stand_in: PETSc.Mat | None = None  # a sparse matrix near to one that is only a shell

    @property
    def sparse(self) -> PETSc.Mat:
        return self.matrix if self.stand_in is None else self.stand_in

    def mirrored(self) -> "Tile":
        return self._replace(row=self.column, column=self.row, transposed=not self.transposed)


class Tiling(NamedTuple):
    """diag(left) T diag(right). None stands for ones, and neither array is changed in place."""

    tiles: tuple[Tile, ...]
    left: Array | None = None
    right: Array | None = None

    def times(self, factor: float) -> "Tiling":
        return self._replace(tiles=tuple(t._replace(factor=factor * t.factor) for t in self.tiles))


def joined(tiles: Iterable[Tile]) -> tuple[Tile, ...]:
    """With the factors of equal tiles summed."""
    sums: dict[tuple[int, int, int, bool], Tile] = {}
    for tile in tiles:
        key = (tile.row, tile.column, tile.matrix.handle, tile.transposed)
        sums[key] = tile._replace(factor=tile.factor + sums[key].factor) if key in sums else tile
    return tuple(tile for tile in sums.values() if tile.factor)


def _is_on_every_rank(matrix: PETSc.Mat) -> bool:
    """PETSc 3.25 crashes in a product with a dense matrix if a rank has rows but no columns."""
    ranges = matrix.getOwnershipRanges(), matrix.getOwnershipRangesColumn()
    return bool(np.diff(ranges).all())


def runs(tiles: Iterable[Tile], rows: Layout, columns: Layout) -> list[list[Tile]]:
    """Tiles of one matrix that follow one another along a diagonal."""
    found: list[list[Tile]] = []
    open_runs: dict[tuple[Any, ...], list[Tile]] = {}
    for tile in tiles:
        parts = (rows.part_of[tile.row], columns.part_of[tile.column])
        key = (tile.matrix.handle, tile.transposed, *parts, tile.row - tile.column)
        run, size = open_runs.get(key, []), rows.parts[parts[0]].sizes[1]
        fits = (len(run) + 1) * size <= _BATCH and tile.stand_in is None
        if run and run[-1].row + 1 == tile.row and fits and _is_on_every_rank(tile.matrix):
            run.append(tile)
        else:
            open_runs[key] = [tile]
            found.append(open_runs[key])
    return found


class Products(Scope):
    """Applies runs of tiles, with work space that is made on first use."""

    def __init__(self, comm: Any, rows: Layout, columns: Layout) -> None:
        super().__init__()
        self._comm, self._layouts = comm, (columns, rows)
        self._work: dict[tuple[Any, ...], Any] = {}

    def bound(self, term: Tiling, run: list[Tile], transpose: bool) -> "Product":
        first, count = run[0], len(run)
        ends = (term.right, 0, first.column), (term.left, 1, first.row)
        reads, before, load = self._end(0, *ends[transpose], count)
        writes, after, image = self._end(1, *ends[not transpose], count)
        matrix, by_transpose = first.matrix, transpose != first.transposed
        if count == 1:
            multiply = matrix.multTranspose if by_transpose else matrix.mult
            return Product(reads, writes, before, after, first.factor, multiply, load, image)
        multiply = matrix.transposeMatMult if by_transpose else matrix.matMult
        # PETSc ties the result of a product of matrices to its factors.
        if (key := (matrix.handle, by_transpose, load.handle)) not in self._work:
            self._work[key] = self.own(multiply(load))
        factors = np.array([tile.factor for tile in run])[:, None]
        return Product(reads, writes, before, after, factors, multiply, load, self._work[key])

    def _end(
        self, role: int, scaling: Array | None, side: int, segment: int, count: int
    ) -> tuple[slice, Array | None, Any]:
        """The entries that a run reads (role 0) or writes (1), their scaling, and work space."""
        offsets = self._layouts[side].offsets
        span = slice(offsets[segment], offsets[segment + count])
        work = self._space(role, side, segment, count)
        return span, None if scaling is None else scaling[span], work

    def _space(self, role: int, side: int, segment: int, count: int) -> Any:
        # Not by the local size, which may coincide on some ranks only.
        layout = self._layouts[side]
        if (key := (role, side, layout.part_of[segment], count)) not in self._work:
            sizes = layout.segment_sizes[segment]
            if count == 1:
                self._work[key] = self.own(WorkVector.of(sizes, self._comm))
            elif role == 0:
                shape = (sizes, (PETSc.DECIDE, count))
                self._work[key] = dense = self.own(PETSc.Mat().createDense(shape, comm=self._comm))
                dense.setUp()
                dense.assemble()
        return self._work.get(key)


class Product(NamedTuple):
    reads: slice
    writes: slice
    before: Array | None
    after: Array | None
    factors: Any  # a number for one tile, and a row for each of several
    multiply: Callable[[Any, Any], object]
    load: Any  # a WorkVector for one tile, and a dense Mat with a column for each of several
    image: Any

    def add(self, x: Array, out: Array) -> None:
        """For the segments that it reads and writes."""
        _, _, before, after, factors, multiply, source, target = self
        if is_single := isinstance(source, WorkVector):
            (load, source), (image, target) = source, target
            np.multiply(x, factors, out=load)
        else:
            load = source.getDenseArray().T
            np.multiply(x.reshape(load.shape), factors, out=load)
        if before is not None:
            load *= before if is_single else before.reshape(load.shape)
        multiply(source, target)
        if not is_single:
            image = target.getDenseArray().T.reshape(-1)
        if after is not None:
            image *= after
        out += image

"""Lays the matrices of single steps out as those of the whole problem."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import product

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, add, add_diagonal, scale, sparse_diagonal, transposed
from ..._base.layout import Layout
from ..._base.stacked import stacked
from ..._base.tiles import Tile, Tiling, joined
from ..forms.assembly import Block
from .arrangement import Arrangement


class Tiles:
    """Collects them by the blocks of their rows and columns."""

    def __init__(self, arrangement: Arrangement) -> None:
        self._arrangement = arrangement
        self.of: dict[tuple[int, int], list[Tile]] = defaultdict(list)
        self.varying: set[tuple[int, int]] = set()  # these change from point to point
        self.with_diagonal: set[tuple[int, int]] = set()  # their first tile stores all of it

    def add(self, block: Block, step: int, weight: float, mirror: bool = False) -> None:
        """With `mirror`, a block between two slots stands for its transpose too."""
        links = (self._arrangement.links(slot, step) for slot in (block.rows, block.columns))
        for row, column in product(*links):
            factor = weight * row.factor * column.factor
            tile = Tile(row.segment, column.segment, block.matrix, factor, False, block.stand_in)
            self._put((row.block, column.block), tile, block)
            if mirror and block.rows is not block.columns:
                self._put((column.block, row.block), tile.mirrored(), block)

    def _put(self, place: tuple[int, int], tile: Tile, block: Block) -> None:
        if not self.of[place] and block.has_diagonal:
            self.with_diagonal.add(place)
        self.of[place].append(tile)
        if not block.constant:
            self.varying.add(place)


def composed(
    scope: Scope,
    comm: MPI.Comm,
    layouts: tuple[Layout, Layout],
    terms: Sequence[Tiling],
    diagonal: Array | None = None,
    *,
    store_diagonal: bool = False,
) -> PETSc.Mat:
    """A matrix that `scope` owns, or the only tile itself, which is then changed in place.

    So the scalings must be masks, and `diagonal` must lie in rows that these clear.
    """
    terms = [term._replace(tiles=joined(term.tiles)) for term in terms]
    if not all(layout.plain for layout in layouts):
        return scope.own(stacked(comm, *layouts, terms, diagonal))
    pairs = [(term, tile) for term in terms for tile in term.tiles]
    result, sizes = None, layouts[0].sizes
    if store_diagonal or not pairs:
        result = scope.own(sparse_diagonal(np.zeros(sizes[0]), sizes, comm))
    for term, tile in pairs:
        with Scope() as work:
            matrix = tile.matrix
            is_masked = term.left is not None or term.right is not None
            if result is not None and not (is_masked or tile.transposed):
                add(result, tile.factor, matrix)
                continue
            if len(pairs) > 1 or result is not None or tile.factor != 1 or tile.transposed:
                owner = scope if result is None else work
                matrix = owner.own(transposed(matrix) if tile.transposed else matrix.copy())
                matrix.scale(tile.factor)
            matrix = scale(matrix, term.left, term.right) if is_masked else matrix
            result = matrix if result is None else add(result, 1.0, matrix)
    assert result is not None
    return result if diagonal is None else add_diagonal(result, diagonal)

"""Lays the matrices of single steps out as those of the whole problem."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.algebra import (
    Array,
    Scope,
    add,
    add_diagonal,
    scale,
    sparse_diagonal,
    times,
    transposed,
)
from ..._base.layout import Layout
from ..._base.stacked import stacked
from ..._base.tiles import Tile, Tiling, joined
from ..forms.assembly import Assembler, Block
from ..forms.initial import at_start
from ..forms.prescribed import NodalMap
from ..input.unknowns import Slot
from .arrangement import Arrangement


class Tiles:
    """Collects them by the blocks of their rows and columns. `scope` owns those that it makes."""

    def __init__(self, arrangement: Arrangement, at: Assembler, scope: Scope) -> None:
        self._arrangement, self._at, self.scope = arrangement, at, scope
        self.ties: list[Tile] = []  # of B, in the rows of Dirichlet formulas
        self.of: dict[tuple[int, int], list[Tile]] = defaultdict(list)
        self.varying: set[tuple[int, int]] = set()  # these change from point to point
        self.with_diagonal: set[tuple[int, int]] = set()  # their first tile stores all of it

    def add(self, block: Block, step: int, weight: float, mirror: bool = False) -> None:
        """With `mirror`, a block between two slots stands for its transpose too."""
        mirror = mirror and block.rows is not block.columns
        for part in self._by_unknowns(block):
            self._add(part, step, weight, mirror)

    def _by_unknowns(self, block: Block) -> Iterator[Block]:
        """By the chain rule, controls take the place of an initial value that is a formula."""
        formulas = [self._arrangement.formulas_of(slot) for slot in (block.rows, block.columns)]
        if not any(formulas):
            yield block
            return
        sides = map(self._jacobians, (block.rows, block.columns), formulas)
        constant = block.constant and all(x.affine for x in formulas if x)
        for (rows, left), (columns, right) in product(*sides):
            sparse = block.matrix if block.stand_in is None else block.stand_in
            sparse = sparse if right is None else self.scope.own(sparse.matMult(right))
            sparse = sparse if left is None else self.scope.own(left.transposeMatMult(sparse))
            sparse = self.scope.own(sparse.copy())  # a product would keep its factors
            if block.stand_in is None:
                yield Block(rows, columns, sparse, constant, False)
                continue
            context = _Between(left, block.matrix, right)
            shell = PETSc.Mat().createPython(sparse.getSizes(), context, comm=self._at.comm)
            shell.setUp()
            yield Block(rows, columns, self.scope.own(shell), constant, False, sparse)

    def _jacobians(self, slot: Slot, formulas: NodalMap | None) -> list[tuple[Slot, Any]]:
        """Of the slot's value, by each unknown. None stands for the identity."""
        if formulas is None:
            return [(slot, None)]
        factors, at = 1 / self._arrangement.state_unit, self._at
        with at_start(at.clock):
            return [(x, formulas.jacobian(at, x, factors, self.scope)) for x in formulas.slots]

    def _add(self, block: Block, step: int, weight: float, mirror: bool) -> None:
        links = (self._arrangement.links(slot, step) for slot in (block.rows, block.columns))
        for row, column in product(*links):
            factor = weight * row.factor * column.factor
            tile = Tile(row.segment, column.segment, block.matrix, factor, False, block.stand_in)
            self._put((row.block, column.block), tile, block)
            if mirror:
                self._put((column.block, row.block), tile.mirrored(), block)

    def _put(self, place: tuple[int, int], tile: Tile, block: Block) -> None:
        if not self.of[place] and block.has_diagonal:
            self.with_diagonal.add(place)
        self.of[place].append(tile)
        if not block.constant:
            self.varying.add(place)


class _Between:
    """The context of a shell for left^T matrix right. None stands for the identity."""

    root_is_square = False  # as for a squared norm: so its stand-in is what is factorised

    def __init__(self, left: PETSc.Mat | None, matrix: PETSc.Mat, right: PETSc.Mat | None) -> None:
        self._scope = Scope()  # with references of its own, as the shell may outlive the factors
        self._left, self._matrix, self._right = (
            None if x is None else self._scope.own(copy(x)) for x in (left, matrix, right)
        )

    def destroy(self, _: PETSc.Mat) -> None:
        self._scope.close()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._through(self._right, self._left, x.array_r, transpose=False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._through(self._left, self._right, x.array_r, transpose=True)

    def _through(self, first: Any, last: Any, x: Array, transpose: bool) -> Array:
        x = times(self._matrix, x if first is None else times(first, x), transpose=transpose)
        return x if last is None else times(last, x, transpose=True)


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

"""Lets steps whose diagonal blocks are close share one multigrid hierarchy or factorisation."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    TINY,
    Array,
    Scope,
    add_diagonal,
    diagonal_of,
    ratio,
    summed,
    times,
    total,
)
from .._base.explicit import block_at
from .._base.stacked import tiles_of
from .._plan.limits import most_inverses

# The relative change of the blocks within a group. Less sets up more often, more costs iterations.
_CLOSE = 0.1


class SharedInverses(linalg.Inverse):
    """For the diagonal blocks of a stacked matrix's first part. As an inverse, it is block Jacobi.

    A group's block has the largest row sums of its members, so no member's error is amplified.
    `probe` is a smooth function on one step, and zero where a row says nothing about closeness.
    With `apart`, only equal blocks share, as far as the memory allows.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        make: Callable[[PETSc.Mat], linalg.Inverse],
        probe: Array,
        apart: bool = False,
    ) -> None:
        self._scope, whole = Scope(), tiles_of(matrix)
        self._layout, self._comm = whole.rows, whole.comm
        self._inverses: list[linalg.Inverse] = []
        self._group = np.zeros(1, dtype=int)
        self._close = TINY if apart else _CLOSE
        self.is_exact = True  # only steps with equal blocks share an inverse
        sizes, create = self._layout.parts[0].sizes, PETSc.Vec().createMPI
        self._load = self._scope.own(create(sizes, comm=self._comm))
        self._image = self._scope.own(self._load.duplicate())
        first = self._scope.own(block_at(whole, 0))
        if self._layout.parts[0].steps == 1:
            self._inverses.append(make(first))
            return
        sums, diagonal, on_probe = self._profiles(matrix, probe)
        entries = first.getInfo()["nz_used"]
        self._group = self._groups(sums, diagonal, on_probe, probe != 0, entries)
        traces = summed(self._comm, np.abs(diagonal).sum(axis=1))
        for group in range(self._group[-1] + 1):
            members = np.flatnonzero(self._group == group)
            step = int(members[np.argmax(traces[members])])
            excess = (sums[members].max(axis=0) - sums[step]) * (probe != 0)
            self._inverses.append(
                make(add_diagonal(self._scope.own(block_at(whole, step)), excess))
            )

    def _profiles(self, matrix: PETSc.Mat, probe: Array) -> list[Array]:
        """The blocks' row sums, diagonals, and products with the probe: a row for each step."""
        whole, x = tiles_of(matrix), np.zeros(self._layout.sizes[0])
        with Scope() as scope:
            blocks = scope.own(whole.kept(lambda tile: tile.row == tile.column))
            if whole.diagonal is not None:
                add_diagonal(blocks, whole.diagonal)
            products = []
            for values in (probe != 0, probe):
                self._layout.by_step(x, 0)[:] = values
                products.append(times(blocks, x))
            profiles = (products[0], diagonal_of(blocks), products[1])
        return [self._layout.by_step(values, 0) for values in profiles]

    def _groups(
        self, sums: Array, diagonal: Array, on_probe: Array, counted: Array, entries: float
    ) -> Array:
        """Equal stretches of the path that the blocks take from step to step."""
        changes = np.zeros((3, len(sums) - 1))
        pairs = ((sums, sums), (diagonal, diagonal), (on_probe, sums))
        for change, (values, size) in zip(changes, pairs, strict=True):
            for n in range(len(change)):
                gap = np.abs(values[n + 1] - values[n]) * counted
                change[n] = np.sum(ratio(gap, gap + np.abs(size[n]) + np.abs(size[n + 1])) ** 2)
        changes, count = summed(self._comm, changes), max(total(self._comm, counted), 1)
        path = np.concatenate([[0.0], np.cumsum(2 * np.sqrt(changes.max(axis=0) / count))])
        moves = np.diff(path) > TINY
        if self._close == TINY and np.sum(moves) < most_inverses(entries, exact=True):
            return np.concatenate([[0], np.cumsum(moves)])
        shortest = path[-1] / most_inverses(entries, exact=False)
        stretches = np.floor(path / max(self._close, shortest))
        self.is_exact = bool(np.all((np.diff(stretches) > 0) | ~moves))
        return np.unique(stretches, return_inverse=True)[1]

    def at(self, step: int, load: Array, transpose: bool = False) -> Array:
        """That step's inverse times `load`, as a view that lasts until the next call."""
        inverse, self._load.array_w[:] = self._inverses[self._group[step]], load
        (inverse.apply_transpose if transpose else inverse.apply)(self._load, self._image)
        return self._image.array_r

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        loads, images = (self._layout.by_step(v, 0) for v in (b.array_r, x.array_w))
        for step, load in enumerate(loads):
            images[step] = self.at(step, load)

    def set_up(self, prefix: str) -> None:
        for inverse in self._inverses:
            inverse.set_up(prefix)

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{len(self._group)} steps share {len(self._inverses)} such inverses\n")
        self._inverses[0].view(viewer)

    def destroy(self) -> None:
        for inverse in self._inverses:
            inverse.destroy()
        self._scope.close()

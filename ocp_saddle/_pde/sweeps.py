"""Inverts a stacked PDE operator, which is block lower triangular, by one sweep through the steps.

Each step starts from a guess from the one before, and one approximate solve corrects that. So the
error of a multigrid cycle acts on the change between steps, and does not add up as the steps get
shorter. The values of constraints come last, as their rows depend on all steps.
"""

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, diagonal_of, ratio, structure_of
from .._base.fields import Nodes
from .._base.stacked import tiles_of
from .._base.tiles import Product
from .._plan.limits import factorises_system
from .feedback import Feedback, Levers
from .on_arrays import OnArrays
from .sharing import SharedInverses
from .spatial import Quality, spatial_inverse


def pde_inverse(
    matrix: PETSc.Mat, state: Nodes, quality: Quality, levers: Levers | None = None
) -> linalg.Inverse:
    """A fixed approximate inverse of K or K + N, with its exact transpose."""
    if structure_of(matrix) is None:
        return spatial_inverse(matrix, state, quality)
    return Sweep(matrix, state, quality._replace(symmetric=None), levers)


class Sweep(OnArrays):
    def __init__(
        self, matrix: PETSc.Mat, state: Nodes, quality: Quality, levers: Levers | None
    ) -> None:
        super().__init__()
        self._matrix, self._layout = tiles_of(matrix), state.layout
        self._places, self._steps = self._matrix.by_place(), state.steps
        self._products: dict[tuple[int, int, bool], list[Product]] = {}
        # Adding 2 makes the wave positive, as SharedInverses skips the nodes where a probe is zero.
        probe = state.layout.by_step((state.wave + 2.0) * state.free, 0)[0]
        if state.anatomy is not None:
            probe = probe * ~state.anatomy.pressure
        factorised = quality.factorise or factorises_system(state)
        self._shared = SharedInverses(
            matrix, lambda block: spatial_inverse(block, state, quality), probe, quality.factorise
        )
        self.is_exact = factorised and self._shared.is_exact
        self.children[""] = self._shared
        self._kept = self._shares_kept(1.0 * (probe != 0))
        self._levers = levers
        self._feedback: Feedback | None = None
        self._border = slice(self._layout.offsets[self._steps], None)
        self._border_diagonal = diagonal_of(matrix)[self._border].copy()

    def _shares_kept(self, ones: Array) -> Array:
        """For each step: what is left of a constant from the step before, node by node."""
        shares = np.zeros((self._steps, len(ones)), dtype=np.float32)
        for n in range(1, self._steps):
            passed_on, own = np.zeros((2, len(ones)))
            self._add_tiles(n, n - 1, ones, passed_on, transpose=False)
            self._add_own(n, ones, own, transpose=False)
            shares[n] = np.clip(ratio(-passed_on * np.sign(own), np.abs(own)), 0.0, 1.0) * ones
        return shares

    def set_up(self, prefix: str) -> None:
        super().set_up(prefix)
        if self._levers is not None:
            self._feedback = Feedback(self._levers, self._shared.at, self._matrix.comm)
            self._levers = None

    def solve(self, load: Array, transpose: bool) -> Array:
        x = np.zeros_like(load)
        (self._backwards if transpose else self._forwards)(load, x)
        return x

    def _forwards(self, load: Array, x: Array) -> None:
        loads, steps = self._layout.by_step(load, 0), self._layout.by_step(x, 0)
        for n in range(self._steps):
            defect = -loads[n]
            if n and self.is_exact:
                self._add_tiles(n, n - 1, steps[n - 1], defect, transpose=False)
            elif n:
                np.multiply(self._kept[n], steps[n - 1], out=steps[n])
                self._add_tiles(n, n - 1, steps[n - 1], defect, transpose=False)
                self._add_own(n, steps[n], defect, transpose=False)
            steps[n] -= self._shared.at(n, defect)
            if self._feedback is not None:
                self._feedback.close_loop(n, steps[n], transpose=False)
        if len(self._layout.parts) > 1:
            defect = -load[self._border]
            for n in range(self._steps):
                self._add_tiles(self._steps, n, steps[n], defect, transpose=False)
            x[self._border] = -defect / self._border_diagonal

    def _backwards(self, load: Array, x: Array) -> None:
        loads, steps = self._layout.by_step(load, 0), self._layout.by_step(x, 0)
        x[self._border] = load[self._border] / self._border_diagonal
        carried = np.zeros_like(loads[0])
        for n in reversed(range(self._steps)):
            carried += loads[n]
            self._add_tiles(self._steps, n, -x[self._border], carried, transpose=True)
            if self._feedback is not None:
                self._feedback.close_loop(n, carried, transpose=True)
            steps[n] = self._shared.at(n, carried, transpose=True)
            if n and self.is_exact:
                carried[:] = 0.0
                self._add_tiles(n, n - 1, -steps[n], carried, transpose=True)
            elif n:
                self._add_own(n, (opposite := -steps[n]), carried, transpose=True)
                carried *= self._kept[n]
                self._add_tiles(n, n - 1, opposite, carried, transpose=True)

    def _add_own(self, n: int, x: Array, out: Array, transpose: bool) -> None:
        """The diagonal block of step n, applied to x."""
        self._add_tiles(n, n, x, out, transpose)
        if self._matrix.diagonal is not None:
            out += self._matrix.diagonal[self._layout.entries(n)] * x

    def _add_tiles(self, row: int, column: int, x: Array, out: Array, transpose: bool) -> None:
        if (key := (row, column, transpose)) not in self._products:
            pairs, bound = self._places.get((row, column), ()), self._matrix.products.bound
            self._products[key] = [bound(term, [tile], transpose) for term, tile in pairs]
        for product in self._products[key]:
            product.add(x, out)

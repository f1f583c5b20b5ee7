"""Inverts a definite block of several unknowns part by part, each in the way that suits it."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc
from scipy.sparse import diags
from scipy.sparse.linalg import splu

from ... import linalg
from ..._base.algebra import (
    NOISE,
    Array,
    Scope,
    diagonal_of,
    ratio,
    structure_of,
    times,
    to_csr,
    total,
)
from ..._base.explicit import block_at, explicit, is_exact
from ..._base.fields import Nodes
from ..._base.stacked import tiles_of
from ..._pde.on_arrays import OnArrays, Owning, applied_to
from ..._pde.sharing import SharedInverses
from ..._problem.curvature import Curvature, diagonal_dominates
from ...linalg._solvers import steps_for_error
from ..blocks import StepBlocks
from .definite import Effort, mass_inverse, stiff_inverse
from .diagonals import Diagonals
from .squared import squared_inverse


def control_inverse(blocks: StepBlocks, diagonals: Diagonals, effort: Effort) -> linalg.Inverse:
    """A_f^-1, or that of its convex model."""
    H, control = blocks.derivatives.H_ff, blocks.derivatives.control
    shift = diagonals.control_shift + diagonals.control_floor
    if control.layout.twins:
        twins = Twins(control, shift, blocks.movable, blocks.scales.w_f * control.lumped)
        A_f = blocks.control_matrix(H.model, twins.shift, twins.movable)
        twins.children[""] = definite_inverse(A_f, control, H, effort)
        return twins
    if H.model is not H.exact or H.stiff or np.ndim(H.boost) or blocks.derivatives.H_fu is not None:
        return definite_inverse(blocks.control_matrix(H.model, shift), control, H, effort)
    return definite_inverse(blocks.control_block, control, H, effort)


def definite_inverse(
    matrix: PETSc.Mat, nodes: Nodes, curvature: Curvature, effort: Effort
) -> linalg.Inverse:
    """Of the curvature's model plus a diagonal, with some nodes decoupled."""
    if structure_of(matrix) is not None:
        return _PartByPart(matrix, nodes, curvature, effort)
    if curvature.stiff:
        return stiff_inverse(matrix, nodes, effort)
    return mass_inverse(matrix, nodes, effort, curvature.interval(nodes.jacobi_interval))


class _PartByPart(OnArrays):
    """Twins are left to `Twins`."""

    def __init__(
        self, matrix: PETSc.Mat, nodes: Nodes, curvature: Curvature, effort: Effort
    ) -> None:
        super().__init__()
        self._nodes, self._curvature, self._effort = nodes, curvature, effort
        self._inverses: dict[int, linalg.Inverse] = {}
        for index, part in enumerate(nodes.layout.parts):
            if part.twin_of is None:
                block = self.scope.own(tiles_of(matrix).of_part(index))
                self._inverses[index] = self._inverse_of(block, index)
                self.children[f"part{index}" if index else ""] = self._inverses[index]

    def _inverse_of(self, block: PETSc.Mat, index: int) -> linalg.Inverse:
        nodes, effort, part = self._nodes, self._effort, self._nodes.layout.parts[index]
        if part.numbers:
            return _OnFirstRank(block)
        interval = self._curvature.interval(part.jacobi_interval)
        if not is_exact(block) and part.steps == 1:
            return squared_inverse(block, part.dimension, effort)
        if self._is_stiff_in_space(index):
            probe = np.ones(part.sizes[0])
            return SharedInverses(block, lambda one: stiff_inverse(one, nodes, effort), probe)
        if part.steps > 1:
            return _Chebyshev(block, interval, effort)
        scope = Scope()
        sparse = scope.own(block_at(tiles_of(block), 0))
        return Owning(mass_inverse(sparse, nodes, effort, interval), scope)

    def _is_stiff_in_space(self, index: int) -> bool:
        """A cost on the change between steps cancels in the row sums too, but not within a step."""
        nodes = self._nodes
        if not self._curvature.stiff:
            return False
        with Scope() as scope:
            model = scope.own(tiles_of(self._curvature.model).of_part(index))
            model = scope.own(tiles_of(model).kept(lambda tile: tile.row == tile.column))
            diagonal, sums = np.zeros((2, len(nodes.free)))
            entries = nodes.layout.entries(nodes.layout.segments(index))
            diagonal[entries] = diagonal_of(model)
            sums[entries] = times(model, np.ones(model.getLocalSize()[0]))
        return bool(np.any(diagonal_dominates(nodes, diagonal, sums)))

    def solve(self, load: Array, transpose: bool) -> Array:
        layout, x = self._nodes.layout, np.zeros_like(load)
        for index, inverse in self._inverses.items():
            entries, sizes = layout.entries(layout.segments(index)), layout.only(index).sizes
            x[entries] = applied_to(inverse, load[entries], sizes, self._nodes.comm, False)
        return x


class _OnFirstRank(OnArrays):
    """The exact inverse for a few numbers at each step."""

    def __init__(self, block: PETSc.Mat) -> None:
        super().__init__()
        with Scope() as scope:
            rows = to_csr(scope.own(explicit(block)))
        self._factors, diagonal = None, np.abs(rows.diagonal())
        self._units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        if len(diagonal):
            scaled = diags(self._units) @ rows @ diags(self._units)
            with suppress(RuntimeError):  # SciPy finds it singular, and the diagonal stands in
                self._factors = splu((scaled + diags(NOISE + (diagonal == 0))).tocsc())

    def solve(self, load: Array, transpose: bool) -> Array:
        load = self._units * load
        return self._units * (load if self._factors is None else self._factors.solve(load))


class _Chebyshev(OnArrays):
    """Chebyshev steps for all times at once. In Jacobi's place, each node's own chain of steps is
    solved, so a cost on the change between steps leaves the interval as it is."""

    def __init__(self, block: PETSc.Mat, interval: tuple[float, float], effort: Effort) -> None:
        super().__init__()
        self._matrix = tiles_of(block)
        self._count, self._interval = steps_for_error(interval, effort.chebyshev_error)
        layout = self._matrix.rows
        self._pivots, below = (
            layout.by_step(x, 0) for x in (diagonal_of(block), self._matrix.band(1))
        )
        self._factors = None
        if total(self._matrix.comm, below != 0):
            self._factors = below
            for n in range(1, len(below)):
                self._factors[n] /= self._pivots[n - 1]
                self._pivots[n] -= self._factors[n] ** 2 * self._pivots[n - 1]
                np.maximum(self._pivots[n], NOISE * self._pivots[n - 1], out=self._pivots[n])

    def _along_chains(self, load: Array) -> Array:
        steps, factors = load.reshape(self._pivots.shape), self._factors
        if factors is None:
            return (steps / self._pivots).ravel()
        steps = steps.copy()
        for n in range(1, len(steps)):
            steps[n] -= factors[n] * steps[n - 1]
        steps /= self._pivots
        for n in reversed(range(1, len(steps))):
            steps[n - 1] -= factors[n] * steps[n]
        return steps.ravel()

    def solve(self, load: Array, transpose: bool) -> Array:
        low, high = self._interval
        centre, radius = (high + low) / 2, (high - low) / 2
        change, rho, defect = self._along_chains(load) / centre, radius / centre, -load
        x = change.copy()
        for _ in range(self._count - 1):
            self._matrix.apply(change, defect, transpose=False, add=True)
            before, rho = rho, 1 / (2 * centre / radius - rho)
            change *= rho * before
            change -= 2 * rho / radius * self._along_chains(defect)
            x += change
        return x


class Twins(OnArrays):
    """For a control f+ - f-, whose block is [[H + D+, -H], [-H, H + D-]].

    Its exact inverse needs only that of H + D, with 1 / D = 1 / D+ + 1 / D-.
    """

    def __init__(self, nodes: Nodes, shift: Array, movable: Array, placeholder: Array) -> None:
        super().__init__()
        self._nodes, self._inverse_shift = nodes, ratio(movable, shift)
        self._held = ratio(~movable, placeholder)
        self.movable, self.shift = movable.copy(), shift.copy()  # of the block to invert
        for positive, twin in nodes.layout.twins:
            self.movable[positive] |= movable[twin]
            self.shift[positive] = ratio(
                1.0, self._inverse_shift[positive] + self._inverse_shift[twin]
            )

    def solve(self, load: Array, transpose: bool) -> Array:
        layout, inverse_shift, joint = self._nodes.layout, self._inverse_shift, load.copy()
        for plus, minus in layout.twins:
            joint[plus] = (
                inverse_shift[plus] * load[plus] - inverse_shift[minus] * load[minus]
            ) * self.shift[plus]
        x = applied_to(self.children[""], joint, layout.sizes, self._nodes.comm, False)
        for plus, minus in layout.twins:
            difference = x[plus] * self.shift[plus]
            both = (
                inverse_shift[plus]
                * inverse_shift[minus]
                * self.shift[plus]
                * (load[plus] + load[minus])
            )
            x[plus] = both + inverse_shift[plus] * difference + self._held[plus] * load[plus]
            x[minus] = both - inverse_shift[minus] * difference + self._held[minus] * load[minus]
        return x

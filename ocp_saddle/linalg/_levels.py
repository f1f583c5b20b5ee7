"""Multigrid levels that are coarsened once, for K, and then serve every K + N with a mass-like N.

BoomerAMG or GAMG gives the interpolations and the Galerkin products of K. N is lumped and summed
down the levels, so a new N costs neither a coarsening nor a product of matrices.
"""

from collections.abc import Iterator, Mapping
from copy import copy

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    EPSILON,
    Array,
    Scope,
    add_diagonal,
    diagonal_of,
    filtered,
    image_of,
    index_set,
    magnitudes,
    ratio,
    root_mean_square,
    row_sums,
    times,
    total,
)
from .._base.algebra.storage import any_entry, touches_other_ranks
from ._amg import AMG, amg_backend, coarsened, gives_levels
from ._compose import Inverse
from ._options import has_options, on_each_rank
from ._solvers import KspInverse

COARSEST = 200  # rows of a level that is not coarsened. More saves levels, and costs factors
# Rows of a last level that is factorised. Coarsening stops earlier only where K ties no nodes
# together, and smoothing is then enough.
MOST_FACTORISED = 3000
# The share of a diagonal entry by which a matrix may differ from K + N. More costs iterations, and
# less coarsens more often.
_MISFIT = 0.02
_POOR = 0.3  # the error of a cycle from which K + N gets levels of its own. It trades the same
_ZERO = 10 * EPSILON  # of its diagonal entry: what assembly leaves of a zero
_FITTING_ROUNDS = 5  # for a coarse level's constant. More are truer, at two products each
_SWEEP = PETSc.Mat.SORType.LOCAL_SYMMETRIC_SWEEP
_SWEEP_FROM_ZERO = _SWEEP | PETSc.Mat.SORType.ZERO_INITIAL_GUESS


class Transfer(Scope):
    """Between a level and the next coarser one. `constant` stands for u = 1 on the finer."""

    def __init__(self, P: PETSc.Mat, constant: Array) -> None:
        super().__init__()
        self.P, self._weights = P, self.own(magnitudes(P))
        # GAMG normalises the columns of P, so its coarse constant is not a vector of ones.
        wanted, coarse = self._restricted(constant), np.ones(P.getLocalSize()[1])
        for _ in range(_FITTING_ROUNDS):
            coarse *= ratio(wanted, self._restricted(times(self._weights, coarse)))
        self.constant = np.where(coarse > 0, coarse, 1.0)
        self._interpolated = times(self._weights, self.constant)

    def _restricted(self, values: Array) -> Array:
        return times(self._weights, values, transpose=True)

    def lumped(self, diagonal: Array) -> Array:
        """The diagonal matrix that acts on constants as |P|^T diag(diagonal) |P| does."""
        return self._restricted(diagonal * self._interpolated) / self.constant


class Levels(Scope):
    """Of the matrix `unit` K, which need not outlive them. All lists begin with the finest."""

    def __init__(self, matrix: PETSc.Mat, unit: float, dimension: int) -> None:
        super().__init__()
        self.unit, self._comm = unit, matrix.comm.tompi4py()
        # Right angles leave zeros in K, which would fill the Galerkin products.
        least, first = _ZERO * np.abs(diagonal_of(matrix)), matrix.getOwnershipRange()[0]
        with Scope() as scope:
            lean = matrix
            if any_entry(matrix, lambda x: np.abs(x) < least.max(initial=0.0)):
                lean = scope.own(filtered(matrix, lambda i, _, x: ~(np.abs(x) < least[i - first])))
            pairs = coarsened(lean, dimension, COARSEST)
        self.coarse = [self.own(K) for _, K in pairs]
        self._diagonals = [diagonal_of(K) for K in (matrix, *self.coarse)]
        self._sums, self._on_probe = row_sums(matrix), times(matrix, self._probe())
        self._is_coupled = self._on_probe != self._diagonals[0] * self._probe()
        self.transfers: list[Transfer] = []
        constant = np.ones_like(self._sums)
        for P, _ in pairs:
            self.transfers.append(self.own(Transfer(self.own(P), constant)))
            constant = self.transfers[-1].constant

    def _probe(self) -> Array:
        return np.random.default_rng(self._comm.rank).uniform(-1.0, 1.0, len(self._diagonals[0]))

    def shifts(self, matrix: PETSc.Mat, unit: float) -> list[Array] | None:
        """The lumped N on each coarse level, in the levels' unit, if `matrix` is `unit` (K + N).

        N may be slightly negative.
        """
        factor, of_K = self.unit / unit, self._diagonals[0]
        N = (factor * row_sums(matrix) - self._sums) * self._is_coupled
        # A mass matrix has no negative entry, so no row of N probe exceeds that row's sum.
        change = np.abs(factor * times(matrix, self._probe()) - self._on_probe)
        excess = ratio(np.maximum(change - N, 0), np.minimum(of_K, factor * diagonal_of(matrix)))
        if not root_mean_square(self._comm, excess, self._is_coupled) <= _MISFIT:
            return None
        shifts = []
        for transfer in self.transfers:
            shifts.append(N := transfer.lumped(N))
        pairs = zip(shifts, self._diagonals[1:], strict=True)
        is_less = total(self._comm, [np.any(-_MISFIT * diagonal > N) for N, diagonal in pairs])
        return None if is_less else shifts


class Coarsening(Scope):
    """Holds the levels of one mesh and one field, for as long as they fit its matrices."""

    def __init__(self, dimension: int, levels: Levels | None = None) -> None:
        super().__init__()
        self.dimension, self.levels = dimension, levels

    def borrowed(self) -> "Coarsening":
        """One that begins with these levels, and leaves them in place if they do not fit."""
        return Coarsening(self.dimension, self.levels)

    def interpolations(self, matrix: PETSc.Mat) -> list[PETSc.Mat]:
        """Of the levels for any K, finest first. The caller destroys them."""
        with self.borrowed() as coarsening:
            levels, _ = next(coarsening.offers(matrix, 1.0))
            return [copy(transfer.P) for transfer in levels.transfers]

    def offers(self, matrix: PETSc.Mat, unit: float) -> Iterator[tuple[Levels, list[Array]]]:
        """Levels for `matrix`, with its N on them: those that are held if they fit, and then new
        ones in their place."""
        if self.levels is not None and (shifts := self.levels.shifts(matrix, unit)) is not None:
            yield self.levels, shifts
        self.close()
        self.levels = levels = self.own(Levels(matrix, unit, self.dimension))
        self.callback(setattr, self, "levels", None)
        yield levels, [np.zeros(K.getLocalSize()[0]) for K in levels.coarse]


class Cycle(Inverse):
    """One V-cycle for a symmetric matrix `unit` (K + N), with symmetric Gauss-Seidel sweeps.

    `sweeps` counts those before and after the coarse correction. PETSc's own cycle is not used, as
    its transpose does not exchange the two without a second set of smoothers.

    `AMG` stands in for a small matrix, an indefinite one, and one with options under its prefix.
    """

    def __init__(
        self, matrix: PETSc.Mat, coarsening: Coarsening, unit: float, sweeps: tuple[int, int]
    ) -> None:
        self._coarsening, self._unit, self._sweeps = coarsening, unit, sweeps
        self._matrices, self._interpolations = [matrix], list[PETSc.Mat]()
        self._work: list[tuple[PETSc.Vec, ...]] = []  # residual; the next level's load and solution
        self._last: Inverse | None = None  # of the last level, unless that is only smoothed
        self._seam: _Seam | None = None
        self._scope, self._is_set_up = Scope(), False

    def set_up(self, prefix: str) -> None:
        if self._is_set_up:
            return
        matrix, coarsening = self._matrices[0], self._coarsening
        is_wanted = matrix.getSize()[0] > COARSEST and not has_options(prefix)
        if is_wanted and gives_levels(matrix.comm) and _can_be_smoothed([matrix]):
            held = coarsening.levels
            for levels, shifts in coarsening.offers(matrix, self._unit):
                if self._take(levels, shifts, prefix) and (levels is not held or self._is_good()):
                    self._is_set_up = True
                    return
                self.destroy()
        self._last = self._scope.own(
            AMG(matrix, 1, self._sweeps[0], dimension=coarsening.dimension)
        )
        self._last.set_up(prefix)
        self._is_set_up = True

    def _take(self, levels: Levels, shifts: list[Array], prefix: str) -> bool:
        """Whether the levels can be smoothed."""
        own, matrices = self._scope.own, self._matrices
        for K, N in zip(levels.coarse, shifts, strict=True):
            matrices.append(add_diagonal(own(K.copy()), N))
            matrices[-1].scale(self._unit / levels.unit)
        if shifts and not _can_be_smoothed(matrices[1:]):
            return False
        self._interpolations = [own(copy(t.P)) for t in levels.transfers]  # new references
        for P in self._interpolations:
            vectors = P.createVecLeft(), P.createVecRight(), P.createVecRight()
            self._work.append(tuple(map(own, vectors)))
        if shifts and matrices[0].comm.size > 1:
            self._seam = own(_Seam(matrices[0], self._sweeps[0]))
        if matrices[-1].getSize()[0] <= MOST_FACTORISED:
            self._last = own(_Coarsest(matrices[-1]))
            self._last.set_up(f"{prefix}coarse_")
        return True

    def _is_good(self) -> bool:
        """Whether it recovers a constant. K's interpolation does not where N holds a few nodes."""
        A = self._matrices[0]
        ones = image_of(
            lambda b, x: self._cycle(0, b, x, *self._sweeps), row_sums(A), A.sizes, A.comm
        )
        return root_mean_square(A.comm.tompi4py(), ones - 1, np.ones(len(ones), bool)) <= _POOR

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._cycle(0, b, x, *self._sweeps)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._cycle(0, b, x, *self._sweeps[::-1])

    def _cycle(self, level: int, b: PETSc.Vec, x: PETSc.Vec, before: int, after: int) -> None:
        A, seam = self._matrices[level], None if level else self._seam
        if level == len(self._interpolations):
            if self._last is None:
                A.SOR(b, x, sortype=_SWEEP_FROM_ZERO, its=before + after)
            else:
                self._last.apply(b, x)
            return
        P, (residual, load, correction) = self._interpolations[level], self._work[level]
        if before:
            A.SOR(b, x, sortype=_SWEEP_FROM_ZERO, its=before)
            if seam is not None:
                seam.relax(b, x)
            A.mult(x, residual)
            residual.aypx(-1.0, b)
        P.multTranspose(residual if before else b, load)
        self._cycle(level + 1, load, correction, before, after)
        if before:
            P.multAdd(correction, x, x)
        else:
            P.mult(correction, x)
        if after:
            if seam is not None:
                seam.relax(b, x)
            A.SOR(b, x, sortype=_SWEEP, its=after)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._interpolations:
            name = {"hypre": "hypre BoomerAMG", "gamg": "GAMG"}[amg_backend()]
            rows = ", ".join(str(A.getSize()[0]) for A in self._matrices)
            viewer.printfASCII(f"V{self._sweeps} on {name}'s levels, with {rows} rows\n")
        super().view(viewer)

    def _children(self) -> Mapping[str, Inverse]:
        return {} if self._last is None else {"": self._last}

    def destroy(self) -> None:
        self._scope.close()
        del self._matrices[1:], self._interpolations[:], self._work[:]
        self._last, self._seam, self._is_set_up = None, None, False


class _Seam(Scope):
    """The rows that touch another rank. A sweep breaks off there, so they get sweeps of their own.

    Each further sweep carries the break one layer of nodes farther.
    """

    def __init__(self, matrix: PETSc.Mat, sweeps: int) -> None:
        super().__init__()
        self._sweeps, on_seam = sweeps, touches_other_ranks(matrix)
        for _ in range(sweeps - 1):
            on_seam |= times(matrix, 1.0 * on_seam) != 0
        self._entries, rows = np.flatnonzero(on_seam), self.own(index_set(on_seam, matrix))
        self._rows = self.own(matrix.createSubMatrix(rows))
        self._block = self.own(matrix.createSubMatrix(rows, rows))
        self._residual, self._change = map(self.own, self._block.createVecs())

    def relax(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._rows.mult(x, self._residual)
        self._residual.array_w[:] = b.array_r[self._entries] - self._residual.array_r
        self._block.SOR(self._residual, self._change, sortype=_SWEEP_FROM_ZERO, its=self._sweeps)
        x.array[self._entries] += self._change.array_r


def _can_be_smoothed(matrices: list[PETSc.Mat]) -> bool:
    faults = [not np.all((d > 0) & (d < np.inf)) for d in map(diagonal_of, matrices)]
    return total(matrices[0].comm.tompi4py(), faults) == 0


class _Coarsest(KspInverse):
    """PETSc's own factors, on each rank: for so few rows, MUMPS is all bookkeeping."""

    def _defaults(self) -> dict[str, object]:
        factors = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"} | self._zero_pivot("")
        return {"ksp_type": "preonly"} | on_each_rank(factors, self._matrix.comm)

"""Solves the matrix of one scalar PDE, and believes no answer that it has not verified.

An answer must pass two tests, which no scaling of a row changes. Each equation holds to rounding.
And a further correction is small, which rules out the huge answers that singular matrices give.
"""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    EPSILON,
    Array,
    Scope,
    add,
    as_vec,
    diagonal_matrix,
    diagonal_of,
    is_symmetric,
    largest,
    map_entries,
    row_sums,
    scale,
    times,
    total,
)
from .._plan.limits import Size
from .failures import InnerFailure, numerical_failures

# A defect of this share of its row's terms is rounding. Less would fail on rows with many terms.
_ROUNDING = 100 * EPSILON
# The error, relative to the largest value, from which an answer is refused. Rounding alone leaves
# 1e-6 at a contrast of 1e8, so less would refuse those.
_ACCURACY = 1e-5
# Corrections that are rounding noise can be small by luck. So it takes two in a row below
# _ACCURACY, or one below this. More saves rounds, and trusts luck more often.
_BEYOND_LUCK = 1e-7
# The share by which the sources of an insulated body may fail to cancel. More would forgive
# coarser quadrature, and hide a small net source.
_IMBALANCE = 1e-6
_ROUNDS = 6  # of refinement: two usually do, and more only delay the factorisation
_GMRES_RTOL = 1e-8  # two rounds then reach rounding
_GMRES_PATIENCE = 200  # iterations; more spare some factorisations, and delay the others


class Unsolved(Exception):
    """The system has no answer that can be trusted."""


def solve_system(K: PETSc.Mat, b: Array, fixed: Array, dimension: int) -> tuple[Array, bool]:
    """The x that is zero where `fixed` and has K x = b elsewhere. Overwrites K. Collective.

    Also says whether any constant may be added to x.
    """
    comm = K.comm.tompi4py()
    with Scope() as scope:
        sizes = row_sums(scope.own(map_entries(np.abs, K)))
        if total(comm, (sizes == 0) & (b != 0) & ~fixed):
            raise Unsolved("the PDE has no solution, as it has a source where it has no operator")
        fixed = fixed | (sizes == 0)
        if total(comm, fixed | (np.abs(row_sums(K)) > _ROUNDING * sizes)):
            return _Solver(scope, K, fixed, dimension).solve(b), False
        return _solve_floating(scope, K, b, sizes, dimension), True


def _solve_floating(scope: Scope, K: PETSc.Mat, b: Array, sizes: Array, dimension: int) -> Array:
    """K maps constants to zero. Hold one node, and see what source it takes to hold it."""
    comm = K.comm.tompi4py()
    # The stiffest node: the body would float about one that is weakly attached.
    candidates = comm.allgather(sizes.max(initial=0.0))
    held = np.zeros(len(b), dtype=bool)
    if comm.rank == np.argmax(candidates):
        held[np.argmax(sizes)] = True
    solver = _Solver(scope, scope.own(K.copy()), held, dimension)
    loads = (b, np.abs(b))
    x, x_gross = map(solver.solve, loads)
    net, gross = (
        total(comm, (load - times(K, solution))[held])
        for load, solution in zip(loads, (x, x_gross), strict=True)
    )
    if abs(net) > _IMBALANCE * abs(gross):
        raise Unsolved(
            "the PDE has no solution. Nothing fixes its level, so its sources must cancel, but "
            f"{abs(net) / max(abs(net), abs(gross)):.1e} of them is left. Add a Dirichlet or "
            "Robin condition, or subtract the mean of the source"
        )
    return x - net / gross * x_gross if net else x


class _Solver:
    """Multigrid while that works, and then a factorisation."""

    def __init__(self, scope: Scope, K: PETSc.Mat, fixed: Array, dimension: int) -> None:
        self._scope, self._comm, self._free = scope, K.comm.tompi4py(), ~fixed
        diagonal = diagonal_of(K)
        # Multigrid wants a positive diagonal, and has absolute thresholds.
        sign = -1.0 if total(self._comm, np.sign(diagonal) * self._free) < 0 else 1.0
        peak = largest(self._comm, np.abs(diagonal)) or 1.0
        self._factor = sign * 2.0 ** -round(np.log2(peak))
        placeholder = np.where(diagonal != 0, np.abs(diagonal * self._factor), 1.0) * fixed
        scale(K, self._factor * self._free, self._free)
        self._K = add(K, 1.0, scope.own(diagonal_matrix(placeholder, K)))
        self._magnitudes = scope.own(map_entries(np.abs, K))
        self._inverses = self._candidates(dimension)
        self._inverse = next(self._inverses)

    def solve(self, b: Array) -> Array:
        b = self._factor * b * self._free
        size = largest(self._comm, np.abs(b))
        if size == 0:
            return b
        while (x := self._refine(b / size)) is None:
            self._inverse.destroy()
            self._inverse = next(self._inverses)
        return size * x * self._free

    def _candidates(self, dimension: int) -> Iterator[linalg.Inverse]:
        K = self._K
        chosen = PETSc.Options().hasName("forward_pc_type")
        if chosen or total(self._comm, diagonal_of(K) <= 0) == 0:
            self._prefix = "forward_"
            yield self._scope.own(_Gmres(K, 1, 1, dimension=dimension, symmetric=is_symmetric(K)))
        rows = K.getSize()[0]
        if not Size(dimension=dimension, unknowns=rows, free=rows).is_factorisable:
            raise Unsolved(
                "multigrid finds no solution, and the matrix is too large to factorise unasked. "
                "The PDE may be indefinite or singular: the PETSc options forward_pc_type and "
                "forward_pc_factor_mat_solver_type choose another solver"
            )
        self._prefix = "forward_direct_"
        yield self._scope.own(linalg.LU(K))
        raise Unsolved(
            "the PDE has no solution or no unique one, or is so nearly singular that rounding "
            f"changes it by more than {_ACCURACY:g}. Look for a part of the mesh without boundary "
            "conditions, a resonance, or an extreme contrast"
        )

    def _refine(self, b: Array) -> Array | None:
        """Iterative refinement, until both tests pass. None if they never do."""
        x, defect, previous = np.zeros_like(b), b, 1.0
        row_sizes, rng = row_sums(self._magnitudes), np.random.default_rng(self._comm.rank)
        for _ in range(_ROUNDS):
            # With noise as large as its rounding errors, a defect cannot vanish by luck.
            noise = EPSILON * times(self._magnitudes, np.abs(x)) * rng.uniform(-0.5, 0.5, len(x))
            correction = self._apply(defect + noise)
            if correction is None:
                return None
            x = x + correction
            defect, size = b - times(self._K, x), largest(self._comm, np.abs(x))
            holds = np.abs(defect) <= _ROUNDING * (row_sizes * size + np.abs(b))
            change = largest(self._comm, np.abs(correction)) / (size or 1.0)
            settled = change <= _BEYOND_LUCK or max(change, previous) <= _ACCURACY
            if settled and total(self._comm, ~holds) == 0:
                return x
            previous = change
        return None

    def _apply(self, b: Array) -> Array | None:
        x, layout = np.zeros_like(b), self._K.getSizes()[0]
        try:
            with (
                numerical_failures(),
                as_vec(b, layout, self._comm) as load,
                as_vec(x, layout, self._comm) as solution,
            ):
                self._inverse.set_up(self._prefix)
                self._inverse.apply(load, solution)
        except InnerFailure:
            return None
        return None if total(self._comm, ~np.isfinite(x)) else x


class _Gmres(linalg.AMG):
    """GMRES around a V-cycle. Like a factorisation, it marks a failure by infinite values."""

    def _defaults(self) -> dict[str, object]:
        return super()._defaults() | {
            "ksp_type": "gmres",
            "ksp_rtol": _GMRES_RTOL,
            "ksp_max_it": _GMRES_PATIENCE,
            "ksp_norm_type": "preconditioned",
            "ksp_convergence_test": "default",
        }

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        super().apply(b, x)
        if self._solver().getConvergedReason() < 0:
            x.set(np.inf)

"""Solves the matrix of one scalar PDE, and believes no answer that it has not verified.

An answer must pass two tests, which no scaling of a row changes. Each equation holds to rounding.
And a further correction is small, which rules out the huge answers that singular matrices give.
"""

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    EPSILON,
    NOISE,
    Array,
    Scope,
    diagonal_of,
    largest,
    magnitudes,
    row_sums,
    scale,
    times,
    total,
)
from .._plan.limits import Size
from ..linalg._amg import as_divergence
from .factors import Factors, quick_packages
from .failures import InnerFailure
from .solver import LinearSolver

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
_RTOL = 1e-8  # of each round, so that two reach rounding


class Unsolved(Exception):
    """The system has no answer that can be trusted."""


def solve_system(K: PETSc.Mat, b: Array, fixed: Array, dimension: int) -> tuple[Array, bool]:
    """The x that is zero where `fixed` and has K x = b elsewhere. Overwrites K. Collective.

    Also says whether any constant may be added to x.
    """
    comm = K.comm.tompi4py()
    with Scope() as scope:
        sizes = row_sums(scope.own(magnitudes(K)))
        if total(comm, (sizes == 0) & (b != 0) & ~fixed):
            raise Unsolved("the PDE has no solution, as it has a source where it has no operator")
        fixed = fixed | (sizes == 0)
        if total(comm, fixed | (np.abs(row_sums(K)) > NOISE * sizes)):
            return scope.own(_Solver(K, fixed, dimension)).verified(b), False
        return _solve_floating(scope, K, b, sizes, dimension), True


def _solve_floating(scope: Scope, K: PETSc.Mat, b: Array, sizes: Array, dimension: int) -> Array:
    """K maps constants to zero. Hold one node, and see what source it takes to hold it."""
    comm = K.comm.tompi4py()
    # The stiffest node: the body would float about one that is weakly attached.
    candidates = comm.allgather(sizes.max(initial=0.0))
    held = np.zeros(len(b), dtype=bool)
    if comm.rank == np.argmax(candidates):
        held[np.argmax(sizes)] = True
    solver = scope.own(_Solver(scope.own(K.copy()), held, dimension))
    loads = (b, np.abs(b))
    x, x_gross = map(solver.verified, loads)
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


class _Solver(LinearSolver):
    """Multigrid while its answers pass the tests, and then a factorisation."""

    _krylov_prefix = "forward_"

    def __init__(self, K: PETSc.Mat, fixed: Array, dimension: int) -> None:
        """K is overwritten."""
        self._dimension, comm = dimension, K.comm.tompi4py()
        rows = K.getSize()[0]
        factorisable = Size.of_scalar(dimension, rows, comm).is_factorisable
        signs = np.sign(diagonal_of(K))[~fixed]
        suits_multigrid = abs(total(comm, signs)) == total(comm, ~fixed)
        factorise = not (suits_multigrid or PETSc.Options().hasName("forward_pc_type"))
        super().__init__(scale(K, ~fixed, ~fixed), ~fixed, factorise, factorisable)
        self._K, self._absolute = K, self.own(magnitudes(K))

    @property
    def _has_factors(self) -> bool:
        return self.factorised

    def _make_inverse(self, matrix: PETSc.Mat, symmetric: bool) -> linalg.Inverse:
        inverse: linalg.Inverse
        if self.factorised:
            packages = quick_packages(self._dimension, matrix.getSize()[0])
            inverse = Factors(matrix, symmetric, packages, linalg.LU(matrix))
        else:
            inverse = _Cycle(matrix, 1, 1, dimension=self._dimension, symmetric=symmetric)
        self._built.own(inverse).set_up("forward_direct_" if self.factorised else "forward_")
        return inverse

    def verified(self, b: Array) -> Array:
        b = b * self._free
        if (size := largest(self._comm, np.abs(b))) == 0:
            return b
        while (x := self._refined(b / size)) is None:
            if not self._factorisable:
                raise Unsolved(
                    "multigrid finds no solution, and the matrix is too large to factorise "
                    "unasked. The PDE may be indefinite or singular: the PETSc options "
                    "forward_pc_type and forward_pc_factor_mat_solver_type choose another solver"
                )
            if not self._improve():
                raise Unsolved(
                    "the PDE has no solution or no unique one, or is so nearly singular that "
                    f"rounding changes it by more than {_ACCURACY:g}. Look for a part of the mesh "
                    "without boundary conditions, a resonance, or an extreme contrast"
                )
        return size * x

    def _refined(self, b: Array) -> Array | None:
        """Iterative refinement, until both tests pass. None if they never do."""
        x, defect, previous = np.zeros_like(b), b, 1.0
        row_sizes, rng = self.row_sizes, np.random.default_rng(self._comm.rank)
        for _ in range(_ROUNDS):
            # With noise as large as its rounding errors, a defect cannot vanish by luck.
            noise = EPSILON * times(self._absolute, np.abs(x)) * rng.uniform(-0.5, 0.5, len(x))
            try:
                correction = self.solve_directly(defect + noise, _RTOL) * self._free
            except InnerFailure:
                return None
            x = x + correction
            defect, size = b - times(self._K, x), largest(self._comm, np.abs(x))
            holds = np.abs(defect) <= NOISE * (row_sizes * size + np.abs(b))
            change = largest(self._comm, np.abs(correction)) / (size or 1.0)
            settled = change <= _BEYOND_LUCK or max(change, previous) <= _ACCURACY
            if settled and total(self._comm, ~holds) == 0:
                return x
            previous = change
        return None


class _Cycle(linalg.AMG):
    """The preconditioner alone, as the `forward_ksp_` options are meant for the Krylov method."""

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        as_divergence(self._solver().getPC().apply, b, x)

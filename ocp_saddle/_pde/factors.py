"""The exact inverse by the quickest factorisation that a probe finds to be stable.

On one rank, MUMPS spends most of a substitution on the bookkeeping of its many small fronts.
CHOLMOD and PETSc's own factors are several times as quick, but they do not pivot. UMFPACK does.
So for sweeps through many steps, each of a few ranks keeps a copy of PETSc's factors.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    EPSILON,
    TINY,
    Array,
    Scope,
    diagonal_of,
    largest,
    magnitudes,
    ratio,
    row_sums,
    times,
    total,
)
from .._base.algebra.storage import library
from .._plan.limits import FEW_RANKS, needs_dense_kernels
from ..linalg._options import has_options, on_each_rank
from ..linalg._solvers import KspInverse, has_package
from .on_arrays import applied

CHOLMOD, PETSC, UMFPACK = "cholmod", "petsc", "umfpack"
_EXACT = 1e-10  # the backward error up to which one substitution solves. Less iterates more often
# The condition number from which a matrix counts as singular: a solution then has no right digit.
_SINGULAR = 0.1 / EPSILON


@contextmanager
def _threads_as_asked() -> Iterator[None]:
    """CHOLMOD starts four threads even under OMP_NUM_THREADS=1, which doubles its processor time.
    OMP_THREAD_LIMIT would stop that, but is read only when OpenMP's library loads."""
    if not hasattr(library, "omp_set_max_active_levels") or library.omp_get_max_threads() > 1:
        yield
        return
    levels = library.omp_get_max_active_levels()
    library.omp_set_max_active_levels(0)
    try:
        yield
    finally:
        library.omp_set_max_active_levels(levels)


class _Quick(KspInverse):
    def __init__(self, matrix: PETSc.Mat, symmetric: bool, package: str) -> None:
        super().__init__(matrix, symmetric=symmetric and package != UMFPACK)
        self._package = package

    def set_up(self, prefix: str) -> None:
        with _threads_as_asked():
            super().set_up(prefix)

    def refresh(self) -> None:
        with _threads_as_asked():
            super().refresh()

    def _defaults(self) -> dict[str, object]:
        return {"ksp_type": "preonly"} | on_each_rank(self._serial_options(), self._matrix.comm)

    def _serial_options(self) -> dict[str, object]:
        chosen: dict[str, object] = {
            "pc_type": "cholesky" if self._symmetric else "lu",
            "pc_factor_mat_solver_type": self._package,
        }
        if self._package == PETSC:
            return chosen | self._zero_pivot("") | {"pc_factor_mat_ordering_type": "nd"}
        if self._package == UMFPACK:  # finite elements give a symmetric pattern
            return chosen | {"mat_umfpack_strategy": "symmetric"}
        return chosen | {"mat_cholmod_print": 0}


class Factors(linalg.Inverse):
    """By the first of `packages` that is stable, and else by `pivoting`."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        symmetric: bool,
        packages: Sequence[str],
        pivoting: KspInverse | None = None,
    ) -> None:
        self._matrix, self._symmetric, self._packages = matrix, symmetric, packages
        self._chosen = pivoting or (linalg.Cholesky if symmetric else linalg.LU)(matrix)
        self._is_set_up = False
        self._probed: tuple[float, float] | None = None

    def set_up(self, prefix: str) -> None:
        if self._is_set_up:
            return
        self._is_set_up, pivoting = True, self._chosen
        for package in self._candidates(prefix):
            self._chosen, self._probed = _Quick(self._matrix, self._symmetric, package), None
            try:
                self._chosen.set_up(prefix)
                if self.backward_error <= TINY:
                    return
            except PETSc.Error:  # all ranks factorise the same matrix, so none waits
                pass
            self._chosen.destroy()
        self._chosen, self._probed = pivoting, None
        pivoting.set_up(prefix)

    def refresh(self) -> bool:
        """Factorise the matrix's new values in the old order. False if that is unstable, as it is
        if the matrix has lost its symmetry."""
        self._probed = None
        try:
            self._chosen.refresh()
        except PETSc.Error:  # a new set-up repeats the error, unless another package avoids it
            return False
        return self.backward_error <= (TINY if isinstance(self._chosen, _Quick) else _EXACT)

    @property
    def backward_error(self) -> float:
        """max_i |A x - b|_i / (|A| |x| + |b|)_i for a random b. Infinite after a failure."""
        self._probed = self._probed or self._probe()
        return self._probed[0]

    @property
    def is_exact(self) -> bool:
        return self.backward_error <= _EXACT and not self.is_singular

    @property
    def is_singular(self) -> bool:
        self._probed = self._probed or self._probe()
        return not self._probed[1] < _SINGULAR

    def _candidates(self, prefix: str) -> list[str]:
        is_sparse = "aij" in self._matrix.getType() and self._matrix.getSize()[0]
        if has_options(prefix) or not is_sparse:
            return []
        diagonal, comm = diagonal_of(self._matrix), self._matrix.comm.tompi4py()
        if comm.size > 1:
            is_copied = list(self._packages) == [PETSC] and comm.size <= FEW_RANKS
            return [PETSC] if is_copied and total(comm, diagonal == 0) == 0 else []
        may_serve = {
            CHOLMOD: self._symmetric and np.all(diagonal > 0) and has_package(CHOLMOD),
            PETSC: np.all(diagonal != 0),
            UMFPACK: has_package(UMFPACK),
        }
        return [package for package in self._packages if may_serve[package]]

    @cached_property
    def _noise(self) -> Array:
        generator = np.random.default_rng(self._matrix.comm.rank)
        return generator.uniform(-1, 1, self._matrix.getLocalSize()[0])

    def _probe(self) -> tuple[float, float]:
        """The backward error, and a lower bound on the equilibrated matrix's condition number."""
        matrix, comm = self._matrix, self._matrix.comm.tompi4py()
        with Scope() as scope, np.errstate(all="ignore"):
            absolute = scope.own(magnitudes(matrix))
            rows, units = _equilibration(absolute)
            load = rows * self._noise
            x = applied(self._chosen, load, matrix)
            if not 0 < (growth := largest(comm, np.abs(x) / units)) < np.inf:
                return np.inf, np.inf
            terms = times(absolute, np.abs(x)) + np.abs(load)
            error = largest(comm, ratio(np.abs(times(matrix, x) - load), terms))
            if growth**2 > _SINGULAR:  # a random load has only a small share of a null vector
                x = applied(self._chosen, rows * x / (units * growth), matrix)
                growth = largest(comm, np.abs(x) / units)
        return error, growth

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._chosen.apply(b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._chosen.apply_transpose(b, x)

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return {"": self._chosen}


def _equilibration(absolute: PETSc.Mat) -> tuple[Array, Array]:
    """Sizes r of the equations and c of the unknowns: diag(r)^-1 |A| diag(c) has row sums of one,
    and column sums near one."""
    columns = times(absolute, ratio(1.0, row_sums(absolute)), transpose=True)
    units = 1 / np.where(columns > 0, columns, 1.0)
    return times(absolute, units), units


def quick_packages(dimension: int, size: int, is_swept: bool = False) -> list[str]:
    """For a scalar field. CHOLMOD factorises faster; PETSc substitutes faster, as sweeps need."""
    if needs_dense_kernels(dimension, size):
        return [CHOLMOD]
    return [PETSC] if is_swept else [CHOLMOD, PETSC]

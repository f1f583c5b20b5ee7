"""The exact inverse by the quickest factorisation that a probe finds to be stable.

On one rank, MUMPS spends most of a substitution on the bookkeeping of its many small fronts.
CHOLMOD and PETSc's own factors are several times as quick, but they do not pivot.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Scope, diagonal_of, map_entries, times
from .._plan.limits import needs_dense_kernels
from ..linalg._solvers import KspInverse, has_package
from .on_arrays import applied_to

CHOLMOD, PETSC = "cholmod", "petsc"
# The probe's backward error in any row. Less pivots more often; more lets digits be lost unseen.
_STABLE = 1e-12


class _Unpivoted(KspInverse):
    def __init__(self, matrix: PETSc.Mat, symmetric: bool, package: str) -> None:
        super().__init__(matrix, symmetric=symmetric)
        self._package = package

    def _defaults(self) -> dict[str, object]:
        chosen: dict[str, object] = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if self._symmetric else "lu",
            "pc_factor_mat_solver_type": self._package,
        }
        if self._package == CHOLMOD:
            return chosen | {"mat_cholmod_print": 0}
        return chosen | self._zero_pivot("") | {"pc_factor_mat_ordering_type": "nd"}


class Factors(linalg.Inverse):
    """By the first of `packages` that serves, and else by `pivoting`."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        symmetric: bool,
        packages: Sequence[str],
        pivoting: linalg.Inverse | None = None,
    ) -> None:
        self._matrix, self._symmetric, self._packages = matrix, symmetric, packages
        self._chosen = pivoting or (linalg.Cholesky if symmetric else linalg.LU)(matrix)
        self._is_set_up = False

    def set_up(self, prefix: str) -> None:
        if self._is_set_up:
            return
        self._is_set_up = True
        for package in self._candidates(prefix):
            inverse = _Unpivoted(self._matrix, self._symmetric, package)
            if self._is_stable(inverse, prefix):
                self._chosen = inverse
                return
            inverse.destroy()
        self._chosen.set_up(prefix)

    def _candidates(self, prefix: str) -> list[str]:
        is_users = any(name.startswith(prefix) for name in PETSc.Options().getAll())
        if is_users or self._matrix.getType() != "seqaij":
            return []
        diagonal = diagonal_of(self._matrix)
        if not (len(diagonal) and np.all(diagonal != 0)):
            return []
        may_be_definite = self._symmetric and np.all(diagonal > 0) and has_package("suitesparse")
        return [package for package in self._packages if package != CHOLMOD or may_be_definite]

    def _is_stable(self, inverse: linalg.Inverse, prefix: str) -> bool:
        matrix = self._matrix
        units = np.abs(diagonal_of(matrix)) ** -0.5
        load = times(matrix, units * np.random.default_rng(0).uniform(-1, 1, len(units)))
        try:
            inverse.set_up(prefix)
            x = applied_to(inverse, load, matrix.getSizes()[0], matrix.comm, transpose=False)
        except PETSc.Error:
            return False
        if not np.all(np.isfinite(x)):
            return False
        with Scope() as scope:
            terms = times(scope.own(map_entries(np.abs, matrix)), np.abs(x)) + np.abs(load)
        return bool(np.all(np.abs(times(matrix, x) - load) <= _STABLE * terms))

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._chosen.apply(b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.set_up("inverse_")
        self._chosen.apply_transpose(b, x)

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return {"": self._chosen}


def quick_packages(dimension: int, size: int, is_swept: bool = False) -> list[str]:
    """For a scalar field. CHOLMOD factorises faster; PETSc substitutes faster, as sweeps need."""
    if needs_dense_kernels(dimension, size):
        return [CHOLMOD]
    return [PETSC] if is_swept else [CHOLMOD, PETSC]

"""Approximate inverses of one sparse matrix that are a PETSc KSP with a fixed amount of work."""

from abc import abstractmethod
from functools import cache
from math import acosh, ceil

from petsc4py import PETSc

from .._base.errors import InputError
from ._compose import Inverse
from ._errors import FactorsTooLarge
from ._options import on_each_rank, options

# MUMPS's workspace beyond its own estimate, in percent, at each attempt. Pivoting needs far more.
_SPARE_PERCENT = (200, 2000, 20000)
_LACK_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)  # the values of INFOG(1) that ICNTL(14) cures
_LACK_OF_MEMORY = (-5, -7, -13, -19)  # and those of a failed allocation
_LEAST_WIDTH = 1e-3  # half of Chebyshev's interval, which for a diagonal matrix would be one point


@cache
def has_package(name: str) -> bool:
    """PETSc lists SuiteSparse as a whole or by its parts, as it was configured."""
    names = (name, "suitesparse") if name in ("cholmod", "umfpack") else (name,)
    return any(PETSc.Sys.hasExternalPackage(listed) for listed in names)


class KspInverse(Inverse):
    """A KSP made from default options, any of which the user can override under its prefix."""

    def __init__(self, matrix: PETSc.Mat, *, symmetric: bool = True) -> None:
        self._matrix, self._symmetric = matrix, symmetric
        self._empty = matrix.getSize()[0] == 0
        self._ksp: PETSc.KSP | None = None

    @abstractmethod
    def _defaults(self) -> dict[str, object]: ...

    def _zero_pivot(self, *prefixes: str) -> dict[str, object]:
        """PETSc's own threshold is absolute, and so fails on a matrix in small units."""
        diagonal = self._matrix.getDiagonal()
        diagonal.abs()
        threshold = 1e-14 * diagonal.min()[1]
        diagonal.destroy()
        return {f"{prefix}pc_factor_zeropivot": threshold for prefix in prefixes}

    def set_up(self, prefix: str) -> None:
        if self._ksp is not None or self._empty:
            return
        self._ksp = PETSc.KSP().create(self._matrix.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(self._matrix)
        # Multigrid levels and factors read their options during set-up, so that goes inside.
        with options(self._defaults(), prefix):
            self._ksp.setFromOptions()
            self._ksp.setUp()

    def refresh(self) -> None:
        """After the matrix's values have changed, but not its pattern."""
        self._solver().getPC().setUp()

    def _solver(self) -> PETSc.KSP:
        if self._ksp is None:
            self.set_up("inverse_")
        return self._ksp

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not self._empty:
            self._solver().solve(b, x)

    def apply_transpose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._symmetric or self._empty:
            self.apply(b, x)
        else:
            self._solver().solveTranspose(b, x)

    def view(self, viewer: PETSc.Viewer) -> None:
        super().view(viewer)
        if self._ksp is not None:
            self._ksp.view(viewer)

    def destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None


def fixed_iterations(method: str, count: int) -> dict[str, object]:
    if count < 1:
        raise InputError(f"the number of steps or cycles must be at least 1, not {count}")
    return {
        "ksp_type": method,
        "ksp_max_it": count,
        "ksp_norm_type": "none",
        "ksp_convergence_test": "skip",
        # PETSc's multigrid heeds these even so, and stopping early would make it nonlinear.
        "ksp_rtol": 0.0,
        "ksp_atol": 0.0,
    }


class Chebyshev(KspInverse):
    """`steps` Chebyshev semi-iterations with Jacobi splitting, for mass-like matrices.

    `interval` holds the eigenvalues of diag(A)^-1 A; the default is that of P1 triangles. With an
    odd number of steps the operator is positive definite even if the interval is wrong.
    """

    def __init__(
        self, matrix: PETSc.Mat, steps: int = 5, interval: tuple[float, float] = (0.5, 2.0)
    ) -> None:
        super().__init__(matrix)
        if not 0 < interval[0] < interval[1]:
            raise InputError(f"the Chebyshev interval must have 0 < low < high, not {interval}")
        self._options = fixed_iterations("chebyshev", steps) | {
            "ksp_chebyshev_eigenvalues": f"{float(interval[0])!r},{float(interval[1])!r}",
            "pc_type": "jacobi",
        }

    def _defaults(self) -> dict[str, object]:
        return self._options


def steps_for_error(interval: tuple[float, float], error: float) -> tuple[int, tuple[float, float]]:
    """Chebyshev's arguments: an odd number of steps, and the interval, widened if it is a point."""
    low, high = min(interval[0], 1 - _LEAST_WIDTH), max(interval[1], 1 + _LEAST_WIDTH)
    return ceil(acosh(1 / error) / acosh((high + low) / (high - low))) | 1, (low, high)


def pivoting_package() -> str | None:
    """The best sparse factorisation with pivoting that this PETSc has. Its own has none."""
    # Not SuperLU_DIST: it fixes its pivots beforehand, and Debian's build keeps tiny ones.
    return next(filter(has_package, ("mumps", "umfpack", "superlu")), None)


class _Factorisation(KspInverse):
    """MUMPS gets more workspace if it lacks that. A singular matrix gives infinite solutions."""

    def set_up(self, prefix: str) -> None:
        if self._ksp is not None or self._empty:
            return
        super().set_up(prefix)
        for more in _SPARE_PERCENT[1:]:
            if self._mumps_status() not in _LACK_OF_WORKSPACE:
                break
            self.destroy()
            with options({"mat_mumps_icntl_14": more}, prefix, override=True):
                super().set_up(prefix)
        if (status := self._mumps_status()) in _LACK_OF_WORKSPACE + _LACK_OF_MEMORY:
            raise FactorsTooLarge(f"MUMPS has too little memory for its factors (error {status})")

    def _mumps_status(self) -> int:
        """INFOG(1), which is the same on all ranks. Zero for another package."""
        pc = self._solver().getPC()
        if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
            return 0
        factors = pc.getFactorMatrix()
        status = int(factors.getMumpsInfog(1))
        factors.destroy()
        return status

    def _defaults(self) -> dict[str, object]:
        package = pivoting_package() if "aij" in self._matrix.getType() else None
        # Of the packages, only MUMPS pivots in a symmetric factorisation.
        kind = "cholesky" if self._symmetric and package in ("mumps", None) else "lu"
        factor: dict[str, object] = {"pc_type": kind}
        if package is None:
            factor |= self._zero_pivot("") | {"pc_factor_mat_ordering_type": "nd"}
        else:
            factor["pc_factor_mat_solver_type"] = package
        if package == "mumps":
            factor["mat_mumps_icntl_14"] = _SPARE_PERCENT[0]
        else:  # the others are serial
            factor = on_each_rank(factor, self._matrix.comm)
        return {"ksp_type": "preonly"} | factor


class Cholesky(_Factorisation):
    """The exact inverse of a symmetric matrix, by MUMPS or another package that pivots."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__(matrix)


class LU(_Factorisation):
    """The exact inverse of any matrix, by MUMPS or another package that pivots."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__(matrix, symmetric=False)


class DefiniteCholesky(Cholesky):
    """For a positive definite matrix that is factorised anew at each step."""

    def _defaults(self) -> dict[str, object]:
        # MUMPS orders by minimum fill: nested dissection takes longer to find than it then saves.
        return super()._defaults() | {"mat_mumps_icntl_7": 2}

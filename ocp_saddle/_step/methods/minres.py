"""MINRES and the direct solver for one step's matrix. Neither is believed on its own word."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import EPSILON, Array, Scope, as_vec, log_stage, scale, times, total
from ..._pde.failures import InnerFailure, Interrupted
from ...linalg._options import options

# Of a defect, its solution and the right-hand side: the true residual, row by row.
BackwardError: TypeAlias = Callable[[Array, Array, Array], float]

# MINRES is believed once the backward error is below this times the root of its tolerance. Less
# would cost iterations in sound solves, whose true residual lags behind the preconditioned one.
_LAG = 3.0
_WORST_BELIEVED = 0.3  # a backward error, however loose the tolerance: junk has about one
_USABLE = 0.1  # and that of a solve that fell short, with no remedy left. Less rejects more steps
_REFINED = 1e-12  # a backward error at which the direct solver stops refining
_REFINEMENTS = 4  # at most. Each costs one more substitution
_SPARE_PERCENT = (100, 400, 1600, 6400)  # pivoting can need far more room than MUMPS estimates
_Reason = PETSc.KSP.ConvergedReason


def believed_error(rtol: float) -> float:
    """The backward error that bears out a solve to this tolerance."""
    return min(_LAG * float(np.sqrt(rtol)), _WORST_BELIEVED)


def is_usable(backward_error: float) -> bool:
    return backward_error <= _USABLE


class Minres(Scope):
    """Stops on the preconditioned residual once the true one bears it out, and heeds signals."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        inverses: Sequence[linalg.Inverse],
        preconditioner: str,
        backward_error: BackwardError,
        stop_requested: Callable[[], str | None],
    ) -> None:
        super().__init__()
        self._matrix, self._backward_error = matrix, backward_error
        self._stop_requested = stop_requested
        self._ksp = self.own(linalg.minres(matrix, inverses, preconditioner=preconditioner))
        self.iterations = 0

    def solve(self, rhs: Array, rtol: float, patience: int, last_resort: bool) -> Array:
        """As a `last_resort`, a solve that runs out of patience may still be used."""
        database, layout = PETSc.Options(), self._matrix.getSizes()[0]
        self._rtol = database.getReal("ksp_rtol", rtol)
        self._believed = believed_error(self._rtol)
        self._rhs, self._solution = rhs, np.zeros_like(rhs)
        self._signal: str | None = None
        self._satisfied, self.iterations = False, 0
        self._ksp.setTolerances(rtol=0.0, max_it=database.getInt("ksp_max_it", patience))
        self._ksp.setConvergenceTest(self._test)
        with (
            log_stage("linear solve"),
            as_vec(rhs, layout, self._matrix.comm) as b,
            as_vec(self._solution, layout, self._matrix.comm) as x,
        ):
            PETSc.KSP.solve(self._ksp, b, x)  # without linalg's check, as `_test` has its own
        self.iterations, reason = self._ksp.getIterationNumber(), self._ksp.getConvergedReason()
        if self._signal:
            raise Interrupted(self._signal)
        if not (self._satisfied or self._serves(reason, last_resort)):
            name = next(k for k, v in vars(_Reason).items() if v == reason and k.isupper())
            raise InnerFailure(f"MINRES stopped after {self.iterations} iterations ({name})")
        return self._solution

    def _serves(self, reason: int, last_resort: bool) -> bool:
        """An exhausted Krylov space looks like a breakdown. Only the true residual can tell."""
        if reason == _Reason.DIVERGED_MAX_IT:
            return last_resort and self._error() <= _USABLE
        return self._error() <= self._believed

    def _error(self) -> float:
        if total(self._matrix.comm.tompi4py(), ~np.isfinite(self._solution)):
            return np.inf
        defect = self._rhs - times(self._matrix, self._solution)
        return self._backward_error(defect, self._solution, self._rhs)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first_norm = norm or 1.0
        self._signal = self._stop_requested()
        if self._signal or not np.isfinite(norm):
            return int(_Reason.DIVERGED_BREAKDOWN)
        if (reduction := norm / self._first_norm) > self._rtol:
            return 0
        if (excess := self._error() / self._believed) <= 1:
            self._satisfied = True
            return int(_Reason.CONVERGED_RTOL)
        self._rtol = reduction / max(excess, 2.0)
        return 0 if reduction > EPSILON else int(_Reason.DIVERGED_BREAKDOWN)


class Direct(Scope):
    """A factorisation with iterative refinement. It overwrites `matrix`.

    `units` brings the rows to one size first, as MUMPS's own scaling does not cope with all.
    """

    iterations = 1

    def __init__(self, matrix: PETSc.Mat, units: Array, backward_error: BackwardError) -> None:
        super().__init__()
        self._matrix, self._units = scale(matrix, units, units), units
        self._backward_error, self._comm = backward_error, matrix.comm.tompi4py()
        self._rooms = iter(_SPARE_PERCENT)
        self._factorise()

    def _factorise(self) -> None:
        if (room := next(self._rooms, None)) is None:
            raise InnerFailure("the linear solver broke down")
        self.close()
        with log_stage("preconditioner"), options({"direct_mat_mumps_icntl_14": room}):
            self._factors = self.own(linalg.LU(self._matrix))
            self._factors.set_up("direct_")

    def solve(self, rhs: Array, rtol: float, patience: int, last_resort: bool) -> Array:
        solution, defect = np.zeros_like(rhs), rhs
        for _ in range(_REFINEMENTS):
            solution += self._substitute(defect)
            defect = rhs - times(self._matrix, solution / self._units) / self._units
            if (error := self._backward_error(defect, solution, rhs)) <= _REFINED:
                break
        if error > _USABLE:
            raise InnerFailure("the factorisation is too inexact")
        return solution

    def _substitute(self, rhs: Array) -> Array:
        result, layout = np.zeros_like(rhs), self._matrix.getSizes()[0]
        while True:
            with (
                log_stage("linear solve"),
                as_vec(self._units * rhs, layout, self._comm) as b,
                as_vec(result, layout, self._comm) as x,
            ):
                self._factors.apply(b, x)
            if total(self._comm, ~np.isfinite(result)) == 0:
                return self._units * result
            self._factorise()

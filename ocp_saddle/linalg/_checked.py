"""A MINRES whose verdict is checked against the true residual.

PETSc's MINRES never looks at b - A x. It updates an estimate, which goes on falling when the
preconditioner is indefinite, and it cannot tell a breakdown from an exhausted Krylov space. From
PETSc 3.19 it also reports convergence when x is merely large.
"""

from contextlib import ExitStack
from math import sqrt

import numpy as np
from petsc4py import PETSc

from ._errors import NOT_CONVERGED, python_errors_unwrapped
from ._preconditioners import SchurPreconditioner

_Reason = PETSc.KSP.ConvergedReason
_EPSILON = float(np.finfo(float).eps)

# Raising any of these three lets more wrong answers pass; lowering it refuses more right ones.
_SLACK = 2.0  # true reduction over the estimate; they are equal in exact arithmetic
_DRIFT = 1e4  # what the recurrences may lose, in multiples of the residual of rounding x
_MOST_EXCUSED = 1e-3  # a true reduction above this is never put down to rounding


class CheckedMinres(PETSc.KSP):
    """`solve` corrects the reason. The convergence test stays the caller's to set."""

    def watch(self, context: SchurPreconditioner) -> None:
        estimates: list[float] = []
        self._context, self._estimates = context, estimates
        self.setMonitor(lambda _ksp, _iteration, norm: estimates.append(norm))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._estimates.clear()
        self._context.first_product = None
        with ExitStack() as stack, python_errors_unwrapped():
            if b == x:
                b = b.copy()
                stack.callback(b.destroy)
            super().solve(b, x)
            if self._needs_check():
                self._check(b, x, stack)

    def _needs_check(self) -> bool:
        """Options may have replaced the method, the preconditioner or the norm."""
        ours = self.getType() == self.Type.MINRES and self._context.first_product is not None
        if not ours or self.getNormType() == self.NormType.NONE:
            return False
        reason = self.getConvergedReason()
        return reason > 0 or reason == _Reason.DIVERGED_MAX_IT or self._broke_down()

    def _broke_down(self) -> bool:
        """Before PETSc 3.19 MINRES stops at a Lanczos vector of length zero. Later it divides."""
        reasons = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_NANORINF)
        return self.getConvergedReason() in reasons and self.getIterationNumber() > 0

    def _claimed_reduction(self) -> float:
        if self._broke_down():
            return 0.0  # an exhausted Krylov space holds the solution
        if not self._estimates:  # the monitors were cancelled
            return float(self.getTolerances()[0])
        return self._estimates[-1] / (self._estimates[0] or 1.0)

    def _check(self, b: PETSc.Vec, x: PETSc.Vec, stack: ExitStack) -> None:
        r, z = b.duplicate(), b.duplicate()
        stack.callback(r.destroy)
        stack.callback(z.destroy)
        if failure := self._failure(b, x, r, z):
            self.setConvergedReason(failure)
            if self.getErrorIfNotConverged():
                raise PETSc.Error(NOT_CONVERGED)
        elif self._broke_down():
            self.setConvergedReason(_Reason.CONVERGED_HAPPY_BREAKDOWN)

    def _failure(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec, z: PETSc.Vec) -> int | None:
        """Why x is not as good as claimed, if it is not. Overwrites r and z."""
        allowed = max(_SLACK * self._claimed_reduction(), sqrt(_EPSILON))
        self.getOperators()[0].mult(x, r)
        r.aypx(-1.0, b)
        small = min(allowed, _MOST_EXCUSED) * b.norm()
        if r.norm() <= small:
            return None
        if not np.isfinite(r.norm()):
            return int(_Reason.DIVERGED_NANORINF)
        # The 2-norm depends on the units of each row. The norm that MINRES minimises does not.
        self.getPC().apply(r, z)
        first, product = self._context.first_product or 0.0, r.dot(z)
        if first <= 0 or self._unmeasured(r, z, product) > small:
            return int(_Reason.DIVERGED_INDEFINITE_PC)
        reduction = sqrt(abs(product) / first)
        if reduction <= allowed:
            return None
        if reduction <= _MOST_EXCUSED and product <= _DRIFT**2 * self._of_rounding(x, r, z):
            return None
        return int(_Reason.DIVERGED_BREAKDOWN)

    def _unmeasured(self, r: PETSc.Vec, z: PETSc.Vec, product: float) -> float:
        """The length of the part of r to which z = P^-1 r gives no positive length."""
        rows, images = _entries(r), _entries(z)
        terms, ignored = self.comm.tompi4py().allreduce(
            np.array([np.abs(rows) @ np.abs(images), np.sum(rows[images == 0] ** 2)])
        )
        return sqrt(ignored) if product > _EPSILON * terms else float(r.norm())

    def _of_rounding(self, x: PETSc.Vec, r: PETSc.Vec, z: PETSc.Vec) -> float:
        """r . P^-1 r for the residual that a change in the last digit of x would leave."""
        x.copy(z)
        rng = np.random.default_rng(self.comm.rank)
        for part in _parts(z):
            part.array[:] *= _EPSILON * rng.standard_normal(part.getLocalSize())
        self.getOperators()[0].mult(z, r)
        self.getPC().apply(r, z)
        return float(r.dot(z))


def _parts(vector: PETSc.Vec) -> list[PETSc.Vec]:
    return list(vector.getNestSubVecs()) if vector.getType() == PETSc.Vec.Type.NEST else [vector]


def _entries(vector: PETSc.Vec) -> np.ndarray:
    return np.concatenate([part.array_r for part in _parts(vector)])

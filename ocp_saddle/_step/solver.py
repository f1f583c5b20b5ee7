"""Solves the linear systems of the steps, and turns to sturdier inverses when MINRES fails."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._algebra import Array, Scope, as_vec, log_stage, total
from .._fields import ActiveSet, Fields
from .._linearisation import Linearisation
from .._scales import Scales
from ..linalg._options import options
from .blocks import Damping, StepBlocks
from .orders import Order, Replacements, choose_order
from .schur import Effort

_PATIENCE = 250  # MINRES iterations before a sturdier preconditioner is tried
_EARLY_PATIENCE = 150
_LAST_RESORT_PATIENCE = 1500
_FACTORISABLE = {1: 10**8, 2: 2 * 10**6, 3: 150_000}  # state nodes, by dimension
_NUMERICAL_ERRORS = (71, 72, 76, 81, 82, 91)  # zero pivots, NaN, no convergence
_Reason = PETSc.KSP.ConvergedReason


class InnerFailure(Exception):
    """The linear solver gave no usable answer."""


class Interrupted(Exception):
    """A signal asked the run to stop."""


class StepSolver(Scope):
    """`prepare` sets up the matrix of a step, and `solve` may then be called repeatedly."""

    def __init__(
        self,
        preconditioner: str,
        replacements: Replacements,
        stop_requested: Callable[[], str | None],
        order: type[Order] | None = None,
        effort: Effort | None = None,
    ) -> None:
        super().__init__()
        self._preconditioner, self._replacements = preconditioner, replacements
        self._stop_requested, self._fixed_order = stop_requested, order
        self._effort = effort or Effort()
        self._step = self.own(Scope())
        self._ksp: PETSc.KSP | None = None
        self._spare_percent = 100
        self.gives_up_early = False  # for steps that the outer loop can replace by easier ones
        self.iterations: list[int] = []
        self.notes: list[str] = []

    def prepare(
        self, derivatives: Linearisation, scales: Scales, damping: Damping, active: ActiveSet
    ) -> None:
        """A matrix that has not changed keeps its blocks, hierarchies and factors."""
        if not self._holds(derivatives, scales, damping, active):
            self._arguments = (derivatives, scales, damping, active)
            self._rebuild()

    def _holds(
        self, derivatives: Linearisation, scales: Scales, damping: Damping, active: ActiveSet
    ) -> bool:
        if self._ksp is None:
            return False
        old_derivatives, old_scales, old_damping, old_active = self._arguments
        if derivatives is not old_derivatives or scales is not old_scales:
            return False
        old, new = (*vars(old_damping).values(), *old_active), (*vars(damping).values(), *active)
        differs = [not np.array_equal(a, b) for a, b in zip(old, new, strict=True)]
        return total(derivatives.state.comm, differs) == 0

    def _rebuild(self) -> None:
        self.release()
        order = self.order_for(self._arguments[0])
        self.order = order(StepBlocks(self._step, *self._arguments))

    def order_for(self, derivatives: Linearisation) -> type[Order]:
        """Chosen once, so that the names of the blocks keep their meaning."""
        self._fixed_order = self._fixed_order or choose_order(derivatives)
        return self._fixed_order

    def release(self) -> None:
        self._step.close()
        self._ksp = None

    def solve(self, loads: Fields, rtol: float) -> Fields:
        """Solve to the relative tolerance, or raise InnerFailure."""
        loads, scales = self.order.blocks._restrict(loads), self._arguments[1]
        # MINRES compares b . P^-1 b with absolute thresholds, so b must be sizeable in any units.
        size = 1e-3 * scales.dual_norm(loads)
        if size == 0:
            return loads
        while True:
            try:
                solution = self._solve_packed(self.order.pack(loads) / size, rtol)
                return self.order.unpack(size * solution)
            except InnerFailure as failure:
                if self.gives_up_early or not self.strengthen(str(failure)):
                    raise

    def strengthen(self, cause: str) -> bool:
        """Move to the next sturdier preconditioner, if there is one."""
        if not self._can_strengthen():
            return False
        if self._effort.factorise_operator:
            self._effort = replace(self._effort, factorise_schur=True)
            remedy = "the last Schur complement is lumped and factorised"
        else:
            self._effort = replace(self._effort, factorise_operator=True, chebyshev_error=1e-3)
            remedy = "the scalar PDE operator is factorised in place of multigrid"
        self.notes.append(f"{cause}, so from there on {remedy}")
        self._rebuild()
        return True

    def _can_strengthen(self) -> bool:
        state = self._arguments[0].state
        spent = self._preconditioner == "direct" or self._effort.factorise_schur
        return not spent and state.count <= _FACTORISABLE[state.dimension]

    def _solve_packed(self, rhs: Array, rtol: float) -> Array:
        state = self._arguments[0].state
        solution = np.zeros_like(rhs)
        layout = (len(rhs), int(total(state.comm, len(rhs))))
        try:
            with as_vec(rhs, layout, state.comm) as b, as_vec(solution, layout, state.comm) as x:
                if self._preconditioner == "direct":
                    self._solve_directly(b, x)
                else:
                    self._iterate(b, x, rtol)
        except PETSc.Error as error:
            if error.ierr not in _NUMERICAL_ERRORS:
                raise
            raise InnerFailure(f"PETSc failed with error {error.ierr}") from error
        if total(state.comm, ~np.isfinite(solution)):
            raise InnerFailure("the linear solver broke down")
        return solution

    def _solve_directly(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        while True:
            if self._ksp is None:
                # Pivoting in these systems can need far more room than MUMPS estimates.
                room = options({"direct_mat_mumps_icntl_14": self._spare_percent})
                with log_stage("preconditioner"), room:
                    self._ksp = self._step.own(linalg.LU(self.order.sparse_matrix()))
                    self._ksp.set_up("direct_")
            with log_stage("linear solve"):
                self._ksp.apply(b, x)
            if np.isfinite(x.norm()) or self._spare_percent > 5000:
                break
            self._spare_percent *= 4
            self._rebuild()
        self.iterations.append(1)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        if self._ksp is None:
            with log_stage("preconditioner"):
                self._ksp = self._step.own(self._minres())
        test = _StoppingTest(PETSc.Options().getReal("ksp_rtol", rtol), self._stop_requested)
        self._ksp.setConvergenceTest(test)
        with log_stage("linear solve"):
            self._ksp.solve(b, x)
        self.iterations.append(count := self._ksp.getIterationNumber())
        if test.signal:
            raise Interrupted(test.signal)
        # Older MINRES reports a Krylov space that is exhausted as an indefinite matrix.
        reason = self._ksp.getConvergedReason()
        if reason < 0 and not (reason == _Reason.DIVERGED_INDEFINITE_MAT and count > 0):
            usable = reason == _Reason.DIVERGED_MAX_IT and test.reduction < 0.1
            if self.gives_up_early or self._can_strengthen() or not usable:
                name = next(k for k, v in vars(_Reason).items() if v == reason and k.isupper())
                raise InnerFailure(f"MINRES stopped after {count} iterations ({name})")

    def _minres(self) -> PETSc.KSP:
        matrix = self.order.matrix()
        inverses = self.order.inverses(self._effort, self._replacements)
        patience = _PATIENCE if self._can_strengthen() else _LAST_RESORT_PATIENCE
        patience = _EARLY_PATIENCE if self.gives_up_early else patience
        return linalg.minres(
            matrix, inverses, preconditioner=self._preconditioner, rtol=0.0, max_it=patience
        )


class _StoppingTest:
    """A relative tolerance on the preconditioned residual, which also heeds signals."""

    def __init__(self, rtol: float, stop_requested: Callable[[], str | None]) -> None:
        self._rtol, self._stop_requested = rtol, stop_requested
        self._first = self.reduction = 1.0
        self.signal: str | None = None

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first = norm or 1.0
        self.reduction = norm / self._first
        self.signal = self._stop_requested()
        if self.signal or not np.isfinite(norm):
            return int(_Reason.DIVERGED_BREAKDOWN)
        return int(_Reason.CONVERGED_RTOL) if self.reduction <= self._rtol else 0

"""Solves the linear systems of the steps, and turns to sturdier inverses when MINRES fails."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import EPSILON, Array, Scope, as_vec, dot, log_stage, scale, times, total
from .._base.fields import ActiveSet, Fields
from ..linalg._options import options
from .blocks import Damping, StepBlocks
from .inverses import Effort
from .linearisation import Linearisation
from .nested import solve_nested
from .orders import Order, Replacements, choose_order
from .pde import FACTORISABLE
from .scales import Scales
from .schur import SchurApproximations

_PATIENCE = 250  # MINRES iterations before a sturdier preconditioner is tried
_EARLY_PATIENCE = 150
_LAST_RESORT_PATIENCE = 1500
# A solution is believed once its true backward error is below this times the root of the tolerance.
# Less would cost iterations in sound solves, whose true residual lags behind the preconditioned one.
_LAG = 3.0
_REFINEMENTS = 4  # of a direct solve, at most. Each costs one more substitution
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
        self._model, self._step = self.own(Scope()), self.own(Scope())
        self._true: Linearisation | None = None
        self._nests = False
        self._ksp: PETSc.KSP | None = None
        self._last_inverse: linalg.Inverse | None = None
        self._spare_percent = 100
        self.gives_up_early = False  # for steps that the outer loop can replace by easier ones
        self.iterations: list[int] = []
        self.notes: list[str] = []

    def prepare(
        self, derivatives: Linearisation, scales: Scales, damping: Damping, active: ActiveSet
    ) -> None:
        """A matrix that has not changed keeps its blocks, hierarchies and factors."""
        self._true = None
        if self._nests and not derivatives.evidently_convex:
            self.release()
            self._model.close()
            self._true, derivatives = derivatives, derivatives.convexified(self._model, 1.0)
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

    def damping_for(
        self, derivatives: Linearisation, scales: Scales, lam: float, active: ActiveSet
    ) -> Damping:
        damping = Damping.at(lam, scales, active.u != 0)
        if self.order_for(derivatives).state_last:
            # Such a control needs no damping, and S_1 stays a mass matrix without it.
            return replace(damping, f=np.zeros_like(damping.f))
        return damping

    def release(self) -> None:
        self._step.close()
        self._ksp = self._last_inverse = None

    def infeasibility(self, residual: Array) -> float:
        """r . S^-1 r: about the least energy of a step that removes the PDE's residual r."""
        blocks = self.order.blocks
        if self._last_inverse is None:
            effort = replace(self._effort, factorise_operator=self._preconditioner == "direct")
            schur = SchurApproximations(blocks, False, effort)
            self._last_inverse = self._step.own(schur.last_inverse())
            self._last_inverse.set_up("adjoint_")
        image, layout = np.zeros_like(residual), blocks.K.getSizes()[0]
        with (
            as_vec(residual, layout, blocks.K.comm) as b,
            as_vec(image, layout, blocks.K.comm) as x,
        ):
            self._last_inverse.apply(b, x)
            return abs(float(b.dot(x)))

    def distrust_multigrid(self, cause: str) -> None:
        if self._preconditioner != "direct" and not self._effort.factorise_operator:
            self._factorise_operator(cause)

    def solve(self, loads: Fields, rtol: float) -> Fields:
        """Solve to the relative tolerance, or raise InnerFailure or CurvesDownwards."""
        if self._true is None:
            try:
                return self._solve(loads, rtol)
            except InnerFailure as failure:
                if not self._may_nest:
                    raise
                self.notes.append(
                    f"{failure}, so from there on it gets a convex model of the Hessian, inside conjugate gradients"
                )
                self._nests = True
                self.prepare(*self._arguments)
        return self._solve_nested(loads, rtol)

    @property
    def nested(self) -> bool:
        return self._true is not None

    @property
    def _may_nest(self) -> bool:
        convex = self._arguments[0].evidently_convex
        return not (convex or self._nests or self._preconditioner == "direct")

    def _solve_nested(self, loads: Fields, rtol: float) -> Fields:
        true, (model, _, damping, _) = self._true, self._arguments
        assert true is not None
        comm, blocks = model.state.comm, self.order.blocks

        def pair(a: Fields, b: Fields) -> float:
            return dot(comm, a.f, b.f) + dot(comm, a.u, b.u)

        def damped(x: Fields) -> Fields:
            return Fields(damping.f * x.f, (damping.u + damping.penalty) * x.u, -damping.p * x.p)

        def energies(x: Fields) -> tuple[float, float]:
            a, b = (
                pair(x, Fields(*H.hessian_times(x.f, x.u), x.p).plus(damped(x)))
                for H in (true, model)
            )
            return a, b

        def times_true(x: Fields) -> Fields:
            return blocks.restrict(true.full_change(x).plus(damped(x)))

        first = len(self.iterations)
        try:
            return solve_nested(
                blocks.restrict(loads), rtol, self._solve, times_true, energies, pair
            )
        finally:
            self.iterations[first:] = [sum(self.iterations[first:])]

    def _solve(self, loads: Fields, rtol: float) -> Fields:
        loads, scales = self.order.blocks.restrict(loads), self._arguments[1]
        # MINRES compares b . P^-1 b with absolute thresholds, so b must be sizeable in any units.
        size = 1e-3 * scales.dual_norm(loads)
        if size == 0:
            return loads
        while True:
            try:
                solution = self._solve_packed(self.order.pack(loads) / size, rtol)
                return self.order.unpack(size * solution)
            except InnerFailure as failure:
                if self.gives_up_early or self._may_nest or not self.strengthen(str(failure)):
                    raise

    def strengthen(self, cause: str) -> bool:
        """Move to the next sturdier preconditioner, if there is one."""
        if not self._can_strengthen():
            return False
        if self._effort.factorise_operator:
            self._effort = replace(self._effort, factorise_schur=True)
            remedy = "the last Schur complement is lumped and factorised"
            self.notes.append(f"{cause}, so from there on {remedy}")
        else:
            self._factorise_operator(cause)
        self._rebuild()
        return True

    def _factorise_operator(self, cause: str) -> None:
        self._effort = replace(self._effort, factorise_operator=True, chebyshev_error=1e-3)
        remedy = "the scalar PDE operator is factorised in place of multigrid"
        self.notes.append(f"{cause}, so from there on {remedy}")

    def _can_strengthen(self) -> bool:
        state = self._arguments[0].state
        spent = self._preconditioner == "direct" or self._effort.factorise_schur
        return not spent and state.count <= FACTORISABLE[state.dimension]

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
                self._factorise()
            with log_stage("linear solve"):
                x.set(0.0)
                for _ in range(_REFINEMENTS):
                    with as_vec(self._units * self._defect(b, x), b.getSizes(), b.comm) as load:
                        change = np.zeros_like(self._units)
                        with as_vec(change, b.getSizes(), b.comm) as solution:
                            self._ksp.apply(load, solution)
                    x.array_w[:] = x.array_r + self._units * change
                    error = self._backward_error(b, x) if np.isfinite(x.norm()) else 0.0
                    if error <= 1e-12:
                        break
            if np.isfinite(x.norm()) or self._spare_percent > 5000:
                break
            self._spare_percent *= 4
            self._rebuild()
        self.iterations.append(1)
        if error > 0.1:
            raise InnerFailure("the factorisation is too inexact")

    def _factorise(self) -> None:
        """In the problem's own units, as MUMPS's scaling does not cope with all."""
        scales = self._arguments[1]
        M_f, M_u = scales.control.lumped, scales.state.lumped
        gram = self.order.pack(Fields(scales.w_f * M_f, scales.w_u * M_u, scales.w_p * M_u))
        self._units = np.where(gram > 0, gram, 1.0) ** -0.5
        # Pivoting in these systems can need far more room than MUMPS estimates.
        room = options({"direct_mat_mumps_icntl_14": self._spare_percent})
        with log_stage("preconditioner"), room:
            self._matrix = scale(self.order.sparse_matrix(), self._units, self._units)
            self._ksp = self._step.own(linalg.LU(self._matrix))
            self._ksp.set_up("direct_")

    def _defect(self, b: PETSc.Vec, x: PETSc.Vec) -> Array:
        if self._preconditioner == "direct":
            return b.array_r - times(self._matrix, x.array_r / self._units) / self._units
        return b.array_r - times(self._matrix, x.array_r)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        if self._ksp is None:
            with log_stage("preconditioner"):
                self._ksp = self._step.own(self._minres())
        rtol = PETSc.Options().getReal("ksp_rtol", rtol)
        test = _StoppingTest(rtol, self._stop_requested, lambda: self._backward_error(b, x))
        self._ksp.setConvergenceTest(test)
        with log_stage("linear solve"):
            self._ksp.solve(b, x)
        self.iterations.append(count := self._ksp.getIterationNumber())
        if test.signal:
            raise Interrupted(test.signal)
        reason = self._ksp.getConvergedReason()
        if test.satisfied:
            return
        # A solve that ended in another way may still serve, but only the true residual can tell.
        out_of_time = reason == _Reason.DIVERGED_MAX_IT
        if out_of_time and (self.gives_up_early or self._may_nest or self._can_strengthen()):
            usable = False
        else:
            usable = self._backward_error(b, x) <= (0.1 if out_of_time else test.believed_below)
        if not usable:
            name = next(k for k, v in vars(_Reason).items() if v == reason and k.isupper())
            raise InnerFailure(f"MINRES stopped after {count} iterations ({name})")

    def _backward_error(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """Of the true residual, row by row: the preconditioner's norm may be blind to most of it."""
        assert self._ksp is not None
        derivatives, _, damping, _ = self._arguments
        unpack, rows = self.order.unpack, derivatives.rows
        defect = unpack(self._defect(b, x))
        solution, loads = unpack(x.array_r), unpack(b.array_r)
        diagonals = (damping.f, damping.u + damping.penalty, damping.p)
        terms = rows.terms(solution).plus(Fields(*map(np.abs, loads)))
        terms = terms.plus(
            Fields(*(np.abs(d * z) for d, z in zip(diagonals, solution, strict=True)))
        )
        return max(rows.errors(defect, terms))

    def _minres(self) -> PETSc.KSP:
        self._matrix = matrix = self.order.matrix()
        inverses = self.order.inverses(self._effort, self._replacements)
        self._last_inverse = None if self.order.state_last else inverses[-1]
        patience = _PATIENCE if self._can_strengthen() else _LAST_RESORT_PATIENCE
        patience = _EARLY_PATIENCE if self.gives_up_early or self._may_nest else patience
        return linalg.minres(
            matrix, inverses, preconditioner=self._preconditioner, rtol=0.0, max_it=patience
        )


class _StoppingTest:
    """A relative tolerance on the preconditioned residual, confirmed by the true one.

    It also heeds signals.
    """

    def __init__(
        self,
        rtol: float,
        stop_requested: Callable[[], str | None],
        backward_error: Callable[[], float],
    ) -> None:
        self._rtol, self._stop_requested, self._backward_error = (
            rtol,
            stop_requested,
            backward_error,
        )
        self.believed_below = min(_LAG * np.sqrt(rtol), 0.3)
        self._first, self.satisfied = 1.0, False
        self.signal: str | None = None

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first = norm or 1.0
        self.signal = self._stop_requested()
        if self.signal or not np.isfinite(norm):
            return int(_Reason.DIVERGED_BREAKDOWN)
        if (reduction := norm / self._first) > self._rtol:
            return 0
        excess = self._backward_error() / self.believed_below
        if excess <= 1:
            self.satisfied = True
            return int(_Reason.CONVERGED_RTOL)
        self._rtol = reduction / max(excess, 2.0)
        return 0 if reduction > EPSILON else int(_Reason.DIVERGED_BREAKDOWN)

"""Solves the linear systems of the steps, and turns to sturdier ways when MINRES fails."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, Scope, dot, log_stage, total
from .._base.fields import ActiveSet, Fields
from .._pde.failures import InnerFailure, numerical_failures
from .._pde.on_arrays import applied
from .._plan.limits import factorises_system, is_factorisable
from .._problem.derivatives import Linearisation
from .._problem.scales import Scales
from .blocks import Damping, StepBlocks
from .methods.minres import Direct, Minres
from .methods.nested import solve_nested
from .methods.recycling import Recycling
from .methods.reduced import Reduced, may_reduce, suits_reduction
from .methods.signed import Signed
from .methods.stand_in import DirectOnStandIn
from .orders.condensed import Condensed, can_condense
from .orders.orders import Order, Replacements, StateLast, choose_order
from .plan import factorisation_price, iterations_with_factors, patience_before_factors
from .schur.approximations import SchurApproximations
from .schur.definite import Effort
from .schur.matching import LastMatch

# MINRES iterations before it gives up. More spare some remedies, and delay the others.
_PATIENCE = 250  # if a sturdier preconditioner can be had
_EARLY_PATIENCE = 150  # if an easier system can
_LAST_RESORT_PATIENCE = 1500
# MINRES compares b . P^-1 b with absolute thresholds, so b is brought to this size in any units.
_LOAD_SIZE = 1e3
_LEAST_SHARE = 1e-7  # of a solution that each field counts as. More would hide its errors
_STURDY_CHEBYSHEV_ERROR = 1e-3  # beside a factorised operator, whose accuracy is worth matching
_SLOW = "multigrid took more iterations than a factorisation costs"
_SLOW_SYSTEM = "MINRES took more iterations than a larger factorisation costs"


SIGNED_NOTE = "the system is nonlinear, so GMRES runs on the factors of P_k with their true signs"
_Method = Minres | Signed | Direct | DirectOnStandIn


class _Step(NamedTuple):
    derivatives: Linearisation
    scales: Scales
    damping: Damping
    active: ActiveSet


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
        self._model_scope, self._scope = self.own(Scope()), self.own(Scope())
        self._method: _Method | None = None
        self._last_inverse: linalg.Inverse | None = None
        self._last_match = LastMatch()
        self._wasted = 0.0  # iterations with this matrix that factors would have saved
        self._factors_tried = False
        self.callback(self.release)  # the method refers back to this solver
        self._nests = False
        self._may_reduce: bool | None = None  # once at most; None until the first step
        self._reduces = False
        self._reduced: Reduced | None = None
        self._recycling = Recycling()
        self.distrusts_multigrid = self._effort.factorise_operator
        self._true: Linearisation | None = None  # while the matrix holds its convex model
        self.gives_up_early = False  # for steps that the outer loop can replace by easier ones
        self.iterations: list[int] = []
        self.notes: list[str] = []

    def order_for(self, derivatives: Linearisation) -> type[Order]:
        """Chosen once, so that the names of the blocks keep their meaning."""
        self._fixed_order = self._fixed_order or choose_order(derivatives)
        return self._fixed_order

    def damping_for(
        self, derivatives: Linearisation, scales: Scales, lam: float, active: ActiveSet
    ) -> Damping:
        damping = Damping.at(lam, scales, active.u != 0)
        if self._may_reduce is None:
            is_ours = self._left_to_us("adjoint", "adjoint_") and not self._replacements
            self._may_reduce = is_ours and may_reduce(derivatives, scales)
            if self._may_reduce and suits_reduction(derivatives, scales):
                self._reduce("the cost outweighs all but a few directions")
        if self._reduces:
            return replace(damping, p=np.zeros_like(damping.p))
        if self.order_for(derivatives).state_last:
            # Such a control needs no damping, and S_1 stays a mass matrix without it.
            return replace(damping, f=np.zeros_like(damping.f))
        return damping

    def prepare(
        self, derivatives: Linearisation, scales: Scales, damping: Damping, active: ActiveSet
    ) -> None:
        """A matrix that has not changed keeps its blocks, hierarchies and factors."""
        self._true = None
        if self._nests and not (derivatives.evidently_convex or self._reduces):
            self.release()
            self._model_scope.close()
            self._true, derivatives = derivatives, derivatives.convexified(self._model_scope, 1.0)
        if not self._holds(step := _Step(derivatives, scales, damping, active)):
            self._step = step
            self._rebuild()

    def _holds(self, step: _Step) -> bool:
        if self._method is None:
            return False
        if step.derivatives is not self._step.derivatives or step.scales is not self._step.scales:
            return False
        old, new = ((*vars(s.damping).values(), *s.active) for s in (self._step, step))
        differs = [not np.array_equal(a, b) for a, b in zip(old, new, strict=True)]
        return total(step.derivatives.state.comm, differs) == 0

    def _rebuild(self) -> None:
        self.release()
        if self._wasted > self._price:
            self._economise(_SLOW_SYSTEM if factorises_system(self._step.scales.state) else _SLOW)
        self._wasted = 0.0
        order, blocks = self.order_for(self._step.derivatives), StepBlocks(self._scope, *self._step)
        if order is StateLast and self._left_to_us("control", "control_") and can_condense(blocks):
            order = Condensed
        self.order = order(blocks)

    def _left_to_us(self, block: str, option: str) -> bool:
        """Whether the user has chosen neither the method, nor the block's inverse or its option."""
        has_option = any(name.startswith(option) for name in PETSc.Options().getAll())
        return self._preconditioner == "pk" and block not in self._replacements and not has_option

    def release(self) -> None:
        self._scope.close()
        self._method = self._last_inverse = self._reduced = None

    def nest(self) -> None:
        """From now on, solve by conjugate gradients around a convex model of the Hessian."""
        self._nests = True

    @property
    def nested(self) -> bool:
        """Whether `solve` runs conjugate gradients, which find negative curvature themselves."""
        return self._true is not None or self._reduces

    def solve(self, loads: Fields, rtol: float) -> Fields:
        """Solve to the relative tolerance, or raise InnerFailure or CurvesDownwards."""
        if self._reduces:
            try:
                return self._solve_reduced(loads, rtol)
            except InnerFailure as failure:
                self.notes.append(f"{failure}, so from there on MINRES runs again")
                self._reduces = False
                self.prepare(*self._step)
        if self._true is None:
            try:
                return self._solve_held(loads, rtol)
            except InnerFailure as failure:
                if self._may_reduce and not self.gives_up_early:
                    self._reduce(str(failure))
                    self._rebuild()
                    return self.solve(loads, rtol)
                if not self._may_nest:
                    raise
                remedy = "it gets a convex model of the Hessian, inside conjugate gradients"
                self.notes.append(f"{failure}, so from there on {remedy}")
                self._nests = True
                self.prepare(*self._step)
        assert self._true is not None
        first, (model, _, damping, _) = len(self.iterations), self._step
        try:
            loads = self.order.blocks.restrict(loads)
            return solve_nested(self._true, model, damping, self._solve_held, loads, rtol)
        finally:
            self.iterations[first:] = [sum(self.iterations[first:])]

    def _reduce(self, cause: str) -> None:
        self._reduces, self._may_reduce = True, False
        self.notes.append(f"{cause}, so conjugate gradients run on the control alone")

    def _solve_reduced(self, loads: Fields, rtol: float) -> Fields:
        blocks = self.order.blocks
        with numerical_failures():
            if self._reduced is None:
                reduced = Reduced(blocks, self._effort, self._recycling, self._stop_requested)
                self._reduced = self._scope.own(reduced)
            try:
                return self._reduced.solve(blocks.restrict(loads), rtol)
            finally:
                self.iterations.append(self._reduced.iterations)

    def infeasibility(self, residual: Array) -> float:
        """r . S^-1 r: about the least energy of a step that removes the PDE's residual r."""
        blocks = self.order.blocks
        with numerical_failures():
            if self._last_inverse is None:
                effort = self._effort
                if self._preconditioner == "direct":
                    effort = replace(effort, factorise_operator=True)
                schur = SchurApproximations(blocks, False, effort, LastMatch())
                self._last_inverse = self._scope.own(schur.last_inverse())
                self._last_inverse.set_up("adjoint_")
            image = applied(self._last_inverse, residual, blocks.K)
        return abs(dot(blocks.derivatives.state.comm, residual, image))

    def _solve_held(self, loads: Fields, rtol: float) -> Fields:
        """With the matrix as it is held."""
        loads = self.order.blocks.restrict(loads)
        if (size := self._step.scales.dual_norm(loads) / _LOAD_SIZE) == 0:
            return loads
        rhs = self.order.pack(loads) / size
        if self._wasted > self._price:
            self._rebuild()
        while True:
            easier = self.gives_up_early or self._may_nest or bool(self._may_reduce)
            last_resort = not (easier or self._can_strengthen)
            patience = _LAST_RESORT_PATIENCE if last_resort else _PATIENCE
            patience = _EARLY_PATIENCE if easier else patience
            affordable = patience_before_factors(self._price, rtol)
            try:
                solution = self._attempt(rhs, rtol, int(min(patience, affordable)), last_resort)
                return self.order.completed(self.order.unpack(size * solution), loads, rtol)
            except InnerFailure as failure:
                if affordable < patience:
                    self._economise(str(failure))
                elif easier or last_resort:
                    raise
                else:
                    self._strengthen(str(failure))
                self._rebuild()

    def _attempt(self, rhs: Array, rtol: float, patience: int, last_resort: bool) -> Array:
        with numerical_failures():
            method = self._method = self._method or self._scope.own(self._make_method())
            try:
                return method.solve(rhs, rtol, patience, last_resort)
            finally:
                self.iterations.append(method.iterations)
                self._wasted += method.iterations - iterations_with_factors(rtol)

    def _make_method(self) -> _Method:
        order, scales = self.order, self._step.scales
        M_f, M_u = scales.control.lumped, scales.state.lumped
        gram = order.pack(Fields(scales.w_f * M_f, scales.w_u * M_u, scales.w_p * M_u))
        units = np.where(gram > 0, gram, 1.0) ** -0.5
        if self._preconditioner == "direct":
            if not order.sparse_is_exact:
                sparse = order.sparse_matrix()
                return DirectOnStandIn(order.matrix(), sparse, units, self._backward_error)
            return Direct(order.sparse_matrix(), units, self._backward_error)
        if factorises_system(scales.state):
            self.notes.append("the PDE is a system, and of a size at which it is factorised")
        with log_stage("preconditioner"):
            matrix = order.matrix()
            inverses = order.inverses(self._effort, self._replacements, self._last_match)
            self._last_inverse = None if order.state_last else inverses[-1]
            if self._takes_true_signs:
                self.notes.append(SIGNED_NOTE)
                return Signed(matrix, inverses, units, self._backward_error, self._stop_requested)
            return Minres(
                matrix, inverses, self._preconditioner, self._backward_error, self._stop_requested
            )

    @property
    def _takes_true_signs(self) -> bool:
        """For a nonlinear system. With one scalar field, the curvature's convex model does well."""
        derivatives = self._step.derivatives
        anatomy, H_uu = derivatives.state.anatomy, derivatives.H_uu
        is_system = anatomy is not None and not anatomy.is_scalar
        is_curved = H_uu.without_pde is not H_uu or derivatives.H_fu is not None
        is_ours = self._preconditioner == "pk" and not PETSc.Options().hasName("ksp_type")
        return is_system and is_curved and is_ours and not self.order.state_last

    def _backward_error(self, defect: Array, solution: Array, rhs: Array) -> float:
        rows, damping = self._step.derivatives.rows, self._step.damping
        order = self.order
        x = Fields(*map(np.abs, order.unpack(solution)))
        # A field that is zero in the solution has nothing but the errors of the others in it.
        s = self._step.scales
        weights = (s.w_f * s.control.volume, s.w_u * s.state.volume, s.w_p * s.state.volume)
        least = _LEAST_SHARE * s.norm(x)
        for part, weight in zip(x, weights, strict=True):
            part += least / np.sqrt(weight)
        terms = rows.terms(x)
        x = damping.times(x)
        for part, load, damped in zip(terms, order.unpack_loads(rhs), x, strict=True):
            part += np.abs(load) + np.abs(damped)  # in place, as a solve's memory peaks here
        return max(rows.errors(order.unpack_loads(defect), terms))

    @property
    def _may_nest(self) -> bool:
        convex = self._step.derivatives.evidently_convex
        return not (convex or self._nests or self._preconditioner == "direct")

    @property
    def _can_strengthen(self) -> bool:
        state = self._step.derivatives.state
        effort = self._effort
        spent = effort.factorise_operator and (effort.factorise_schur or state.steps > 1)
        spent |= self._preconditioner == "direct"
        return not spent and is_factorisable(state)

    @property
    def _price(self) -> float:
        """That of factors, if the solver is free to choose them.

        Where the state comes last, W has no jumps, and the paper's method stays as it is.
        """
        derivatives = self._step.derivatives
        if self._factors_tried or not self._left_to_us("adjoint", "adjoint_pc_"):
            return np.inf
        state_last = self.order_for(derivatives).state_last
        return np.inf if state_last else factorisation_price(derivatives)

    def _economise(self, cause: str) -> None:
        """An H1 term cannot be lumped. It is factorised itself, and so is K + N."""
        derivatives, self._factors_tried = self._step.derivatives, True
        if derivatives.state.steps > 1:
            self._effort = replace(self._effort, factorise_operator=True)
            self.notes.append(f"{cause}, so from there on the operator of each step is factorised")
        elif not (derivatives.H_ff.stiff or derivatives.H_uu.stiff):
            self._factorise_schur(cause)
        else:
            self._strengthen(cause)

    def _strengthen(self, cause: str) -> None:
        self._factors_tried = self.distrusts_multigrid = True
        if self._effort.factorise_operator:
            self._factorise_schur(cause)
            return
        self._effort = replace(
            self._effort,
            factorise_operator=True,
            factorise_schur=False,
            chebyshev_error=_STURDY_CHEBYSHEV_ERROR,
        )
        remedy = f"the {self._operator_name} is factorised in place of multigrid"
        self.notes.append(f"{cause}, so from there on {remedy}")

    @property
    def _operator_name(self) -> str:
        anatomy = self._step.derivatives.state.anatomy
        return "scalar PDE operator" if anatomy is None or anatomy.is_scalar else "PDE operator"

    def _factorise_schur(self, cause: str) -> None:
        self._effort = replace(self._effort, factorise_schur=True)
        remedy = "the last Schur complement is lumped and factorised"
        self.notes.append(f"{cause}, so from there on {remedy}")

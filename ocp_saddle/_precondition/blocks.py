"""The matrix of one projected backward Euler step with time step 1 / lambda.

    [ H_ff + lambda M_f    H_fu                         B^T     ] [df]
    [ H_fu^T               H_uu + lambda M_u + Theta    K^T     ] [du]
    [ B                    K                           -mu M_Y  ] [dp]

Here mu = lambda / (1 + rho lambda). Theta is what remains of the lifted pair once it is eliminated:
M_u / lambda on the active state nodes. Active control nodes and Dirichlet nodes are decoupled.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, Scope, add_diagonal, diagonal_matrix, scale
from .._base.fields import ActiveSet, Fields
from .linearisation import Linearisation
from .scales import Scales

RHO = 0.1  # the augmented Lagrangian's parameter


@dataclass(frozen=True)
class Damping:
    """The diagonals of lambda M_f, lambda M_u, mu M_Y and Theta."""

    lam: float
    f: Array
    u: Array
    p: Array
    penalty: Array

    @classmethod
    def at(cls, lam: float, scales: Scales, penalised: Array) -> "Damping":
        M_f, M_u = scales.w_f * scales.control.lumped, scales.w_u * scales.state.lumped
        M_Y = scales.w_p * scales.state.lumped
        mu = scales.softness * lam / (1 + RHO * lam)
        return cls(lam, lam * M_f, lam * M_u, mu * M_Y, penalised * M_u / lam)


@dataclass
class StepBlocks:
    """The blocks of one step, as PETSc matrices that live as long as the step's solver.

    `control_block`, `state_block` and `adjoint_block` are the diagonal blocks, the last without its
    minus sign. `K` and `B` are the derivatives of the PDE by state and control, and `mass` is the
    state's mass matrix. All have Dirichlet and active control nodes decoupled.
    """

    _scope: Scope
    _derivatives: Linearisation
    _scales: Scales
    _damping: Damping
    _active: ActiveSet

    @property
    def lam(self) -> float:
        return self._damping.lam

    @cached_property
    def _movable(self) -> Array:
        return self._derivatives.control.free & (self._active.f == 0)

    @cached_property
    def control_block(self) -> PETSc.Mat:
        return self._control_matrix(self._derivatives.H_ff.exact, self._damping.f)

    @cached_property
    def state_block(self) -> PETSc.Mat:
        shift = self._damping.u + self._damping.penalty
        return self._state_matrix(self._derivatives.H_uu.exact, shift, self._scales.w_u)

    @cached_property
    def adjoint_block(self) -> PETSc.Mat:
        state = self._derivatives.state
        diagonal = np.where(state.free, self._damping.p, self._scales.w_p * state.lumped)
        return self._scope.own(diagonal_matrix(diagonal, self.K))

    @property
    def K(self) -> PETSc.Mat:
        return self._derivatives.K

    @cached_property
    def B(self) -> PETSc.Mat:
        B, control = self._derivatives.B, self._derivatives.control
        return scale(self._scope.own(B.copy()), None, self._movable) if control.bounded else B

    @cached_property
    def mass(self) -> PETSc.Mat:
        return self._state_matrix(self._derivatives.state.mass, 0.0, 1.0)

    @cached_property
    def _cross(self) -> PETSc.Mat | None:
        H_fu, free = self._derivatives.H_fu, self._derivatives.state.free
        return None if H_fu is None else scale(self._scope.own(H_fu.copy()), self._movable, free)

    def _control_matrix(self, matrix: PETSc.Mat, shift: Array) -> PETSc.Mat:
        placeholder = self._scales.w_f * self._derivatives.control.lumped
        return self._decoupled(matrix, self._movable, shift, placeholder)

    def _state_matrix(self, matrix: PETSc.Mat, shift: Array | float, weight: float) -> PETSc.Mat:
        state = self._derivatives.state
        return self._decoupled(matrix, state.free, shift, weight * state.lumped)

    def _decoupled(
        self, matrix: PETSc.Mat, kept: Array, shift: Array | float, placeholder: Array
    ) -> PETSc.Mat:
        result = scale(self._scope.own(matrix.copy()), kept, kept)
        return add_diagonal(result, np.where(kept, shift, placeholder))

    def _restrict(self, loads: Fields) -> Fields:
        free = self._derivatives.state.free
        return Fields(loads.f * self._movable, loads.u * free, loads.p * free)

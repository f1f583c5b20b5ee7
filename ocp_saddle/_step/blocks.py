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
from .._problem.derivatives import Linearisation
from .._problem.scales import Scales

RHO = 0.1  # the augmented Lagrangian's parameter: more holds the PDE tighter at large lambda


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

    def times(self, x: Fields) -> Fields:
        """What these diagonals add to the product of the step's matrix with x."""
        return Fields(self.f * x.f, (self.u + self.penalty) * x.u, -self.p * x.p)


@dataclass
class StepBlocks:
    """The blocks of one step, as PETSc matrices that live as long as the step's solver.

    `control_block`, `state_block` and `adjoint_block` are the diagonal blocks, the last without its
    minus sign. `K` and `B` are the derivatives of the PDE by state and control, and `mass` is the
    state's mass matrix. All have Dirichlet and active control nodes decoupled.
    """

    scope: Scope
    derivatives: Linearisation
    scales: Scales
    damping: Damping
    active: ActiveSet

    @property
    def lam(self) -> float:
        return self.damping.lam

    @cached_property
    def movable(self) -> Array:
        return self.derivatives.control.free & (self.active.f == 0)

    @cached_property
    def control_block(self) -> PETSc.Mat:
        return self.control_matrix(self.derivatives.H_ff.exact, self.damping.f)

    @cached_property
    def state_block(self) -> PETSc.Mat:
        shift = self.damping.u + self.damping.penalty
        return self.state_matrix(self.derivatives.H_uu.exact, shift, self.scales.w_u)

    @cached_property
    def adjoint_block(self) -> PETSc.Mat:
        state = self.derivatives.state
        diagonal = np.where(state.free, self.damping.p, self.scales.w_p * state.lumped)
        return self.scope.own(diagonal_matrix(diagonal, self.K))

    @property
    def K(self) -> PETSc.Mat:
        return self.derivatives.K

    @cached_property
    def B(self) -> PETSc.Mat:
        B, control = self.derivatives.B, self.derivatives.control
        return scale(self.scope.own(B.copy()), None, self.movable) if control.bounded else B

    @cached_property
    def mass(self) -> PETSc.Mat:
        return self.state_matrix(self.derivatives.state.mass, 0.0, 1.0)

    @cached_property
    def cross(self) -> PETSc.Mat | None:
        H_fu, free = self.derivatives.H_fu, self.derivatives.state.free
        return None if H_fu is None else scale(self.scope.own(H_fu.copy()), self.movable, free)

    def control_matrix(
        self, matrix: PETSc.Mat, shift: Array, kept: Array | None = None
    ) -> PETSc.Mat:
        placeholder = self.scales.w_f * self.derivatives.control.lumped
        return self._decoupled(matrix, self.movable if kept is None else kept, shift, placeholder)

    def state_matrix(
        self, matrix: PETSc.Mat, shift: Array | float, weight: float, root: float = 1.0
    ) -> PETSc.Mat:
        """root^2 matrix + diag(shift), with `weight` times the lumped mass at Dirichlet nodes."""
        state = self.derivatives.state
        kept = state.free if root == 1 else root * state.free
        return self._decoupled(matrix, kept, shift, weight * state.lumped)

    def _decoupled(
        self, matrix: PETSc.Mat, kept: Array, shift: Array | float, placeholder: Array
    ) -> PETSc.Mat:
        result = scale(self.scope.own(matrix.copy()), kept, kept)
        return add_diagonal(result, np.where(kept, shift, placeholder))

    def restrict(self, loads: Fields) -> Fields:
        """Without the loads on decoupled nodes."""
        free = self.derivatives.state.free
        return Fields(loads.f * self.movable, loads.u * free, loads.p * free)

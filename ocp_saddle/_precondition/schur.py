"""An approximate inverse for each Schur complement, from the assembled operators alone.

The last one, K W^-1 K^T + V, is approximated by (K + N) W^-1 (K + N)^T. So multigrid only ever
sees the PDE operator plus a mass-like term.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, add_diagonal, scale
from ..linalg._solvers import DefiniteCholesky
from .blocks import StepBlocks
from .diagonals import Diagonals
from .inverses import Effort, mass_inverse, stiff_inverse
from .lumped import lumped_adjoint_schur, lumped_state_schur, unsquared_adjoint_schur
from .matching import LastMatch, Matching
from .operators import pde_operator


class SchurApproximations:
    """Builds the inverses for one step. `state_last` picks (f, p, u) over ((f, u), p)."""

    def __init__(
        self, blocks: StepBlocks, state_last: bool, effort: Effort, last: LastMatch
    ) -> None:
        self._blocks, self._state_last, self._effort = blocks, state_last, effort
        self._derivatives, self._state = blocks.derivatives, blocks.derivatives.state
        self._diagonals = Diagonals(blocks, state_last)
        self._operator = pde_operator(blocks.scope, blocks.derivatives, effort, state_last)
        self._matching = Matching(self._diagonals, self._operator, blocks.scales, last)
        self._W_is_stiff = self._derivatives.H_uu.stiff and not state_last

    def control_inverse(self) -> linalg.Inverse:
        """A_f^-1, or that of its convex model."""
        H, diagonals, A_f = self._derivatives.H_ff, self._diagonals, self._blocks.control_block
        if H.model is not H.exact or H.stiff or self._derivatives.H_fu is not None:
            shift = diagonals.control_shift + diagonals.control_floor
            A_f = self._blocks.control_matrix(H.model, shift)
        invert = stiff_inverse if H.stiff else mass_inverse
        return invert(A_f, self._derivatives.control, self._effort)

    def weight_inverse(self) -> linalg.Inverse:
        """W^-1."""
        invert = stiff_inverse if self._W_is_stiff else mass_inverse
        return invert(self.W, self._state, self._effort)

    def state_mass_inverse(self) -> linalg.Inverse:
        """M^-1."""
        return mass_inverse(self._blocks.mass, self._state, self._effort)

    def last_inverse(self) -> linalg.Inverse:
        """(K W^-1 K^T + V)^-1."""
        if self._W_is_stiff:
            return self.matching_inverse(self.K_plus_N, self._W_with_crossover())
        if (
            self._effort.factorise_schur
            and self._effort.factorise_operator
            and not self._state_last
        ):
            return unsquared_adjoint_schur(self._blocks, self._diagonals)
        if self._effort.factorise_schur:
            return DefiniteCholesky(self._lumped())
        return self.matching_inverse(self.K_plus_N, self.W)

    def matching_inverse(self, K_plus_N: PETSc.Mat, W: PETSc.Mat) -> linalg.Inverse:
        """sqrt 2 (K + N)^-T W (K + N)^-1. The factor centres the eigenvalues, [1/2, 1], on one."""
        inverse = self._operator.inverse(K_plus_N, self._matching.weak)
        return linalg.Scaled(np.sqrt(2), linalg.Sandwich(inverse, W))

    @cached_property
    def A_u(self) -> PETSc.Mat:
        """Its convex model, with the floor."""
        blocks, shift = self._blocks, self._diagonals.state_shift
        return blocks.state_matrix(self._derivatives.H_uu.model, shift, blocks.scales.w_u)

    @cached_property
    def W(self) -> PETSc.Mat:
        if not self._state_last:
            return self.A_u
        blocks = self._blocks
        return self._weighted_mass(self._diagonals.reach, blocks.damping.p, blocks.scales.w_p)

    @cached_property
    def K_plus_N(self) -> PETSc.Mat:
        N, consistent = self._matching.N, self._matching.consistent
        K_low = self._blocks.scales.K_low
        return self._operator.shifted(self._weighted_mass(consistent, N - consistent, K_low))

    def _W_with_crossover(self) -> PETSc.Mat:
        """An H1 term is far smaller on long waves than the W to which N was matched."""
        H = self._derivatives.H_uu
        missing = H.at_wave_number(self._diagonals.crossover) - H.mass_part
        return add_diagonal(self._blocks.scope.own(self.W.copy()), missing * self._state.free)

    def _weighted_mass(self, diagonal: Array, lumped: Array, fixed: float) -> PETSc.Mat:
        """S M S with the given diagonal, plus a `lumped` part; `fixed` weighs Dirichlet nodes."""
        state = self._state
        root = np.sqrt(diagonal / state.mass_diagonal) * state.free
        matrix = scale(self._blocks.scope.own(state.mass.copy()), root, root)
        return add_diagonal(matrix, np.where(state.free, lumped, fixed * state.lumped))

    def _lumped(self) -> PETSc.Mat:
        if self._state_last:
            return lumped_state_schur(self._blocks, self._diagonals, self.A_u)
        return lumped_adjoint_schur(self._blocks, self._diagonals)

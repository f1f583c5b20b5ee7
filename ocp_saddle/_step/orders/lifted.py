"""The paper's quadruple saddle-point system, in the order (f, p, u, p~, u~), for tiny lambda.

The lifted state u~ carries the bounds, and p~ is the multiplier of M (u~ - u) = 0.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import Array, index_set
from ..._base.fields import Fields
from ..blocks import StepBlocks
from ..schur.approximations import SchurApproximations
from .orders import StateLast, negated


class Lifted(StateLast):
    names = ("control", "adjoint", "state", "lifted_adjoint", "lifted_state")

    def __init__(self, blocks: StepBlocks) -> None:
        """The lifted pair takes the place of the penalty."""
        damping = replace(blocks.damping, penalty=np.zeros_like(blocks.damping.penalty))
        super().__init__(replace(blocks, damping=damping))

    def pack(self, loads: Fields) -> Array:
        lifted = np.zeros(len(loads.u) + self.inactive.getLocalSize())
        return np.concatenate([super().pack(loads), lifted])

    @cached_property
    def inactive(self) -> PETSc.IS:
        return self.blocks.scope.own(index_set(self.blocks.active.u == 0, self.blocks.K))

    def _on_inactive(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self.blocks.scope.own(matrix.createSubMatrix(self.inactive, self.inactive))

    def _tridiagonal(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        blocks, own = self.blocks, self.blocks.scope.own
        diagonal, lower = super()._tridiagonal()
        M, w_u = blocks.mass, blocks.scales.w_u
        every_node = own(index_set(np.ones_like(blocks.active.u), M))
        A_3, A_4 = negated(blocks, M), self._on_inactive(M)
        A_3.scale(blocks.lam / w_u)
        A_4.scale(blocks.lam * w_u)
        B_4 = own(M.createSubMatrix(self.inactive, every_node))
        return [*diagonal, A_3, A_4], [*lower, negated(blocks, M), B_4]

    def _defaults(self, schur: SchurApproximations) -> list[Callable[[], linalg.Inverse]]:
        def lifted_adjoint() -> linalg.Inverse:
            """S_3^-1 = M^-1 (H + K^T S_1^-1 K) M^-1."""
            S_2 = linalg.Sum(schur.A_u, linalg.Sandwich(self.blocks.K, schur.weight_inverse()))
            return linalg.Sandwich(schur.state_mass_inverse(), S_2)

        def lifted_state() -> linalg.Inverse:
            """S_4 is S_2's approximation, with each factor kept to the inactive nodes."""
            factors = (schur.K_plus_N, schur.W)
            return schur.matching_inverse(*map(self._on_inactive, factors))

        def state() -> linalg.Inverse:
            return schur.matching_inverse(schur.K_plus_N, schur.W)

        return [schur.control_inverse, schur.weight_inverse, state, lifted_adjoint, lifted_state]

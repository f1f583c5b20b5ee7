"""The order (f, p, u) with the control eliminated, which halves the mass solves of P_k.

If B = gamma A_f, then f = A_f^-1 b_f - gamma p, and C = gamma^2 A_f + mu M_Y is sparse. Left is

    [ C     K   ] [-p]   [ b_p - gamma b_f ]
    [ K^T  -A_u ] [ u] = [      -b_u       ]
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import EPSILON, Array, Scope, ratio, total
from ..._base.fields import Fields
from ..._pde.on_arrays import applied
from ..blocks import StepBlocks
from ..schur.approximations import SchurApproximations
from ..schur.definite import Effort, mass_inverse
from .orders import StateLast, negated


def can_condense(blocks: StepBlocks) -> bool:
    """Whether A_f is H_ff, and B a multiple of that."""
    changed = total(blocks.derivatives.control.comm, (blocks.damping.f != 0) | ~blocks.movable)
    return changed == 0 and blocks.derivatives.B_over_H_ff is not None


class Condensed(StateLast):
    names = ("adjoint", "state")

    def __init__(self, blocks: StepBlocks) -> None:
        super().__init__(blocks)
        assert blocks.derivatives.B_over_H_ff is not None
        self._gamma = blocks.derivatives.B_over_H_ff

    def pack(self, loads: Fields) -> Array:
        free = self.blocks.derivatives.state.free
        return np.concatenate([loads.p - self._gamma * loads.f * free, -loads.u])

    def unpack(self, solution: Array) -> Fields:
        minus_p, u = np.split(solution, 2)
        return Fields(self._gamma * minus_p, u, -minus_p)

    def unpack_loads(self, loads: Array) -> Fields:
        of_pde, minus_u = np.split(loads, 2)
        return Fields(np.zeros_like(of_pde), -minus_u, of_pde)

    def completed(self, solution: Fields, loads: Fields, rtol: float) -> Fields:
        """Adds A_f^-1 b_f to f, with twice the digits, as that may nearly cancel gamma p. A term
        that is smaller than gamma p needs so many fewer."""
        H_ff, control = self.blocks.derivatives.H_ff, self.blocks.derivatives.control
        size = control.norm(ratio(loads.f, H_ff.diagonal))
        slack = max(control.norm(solution.f) / size, 1.0) if size > 0 else 1.0
        error = float(np.clip(rtol, EPSILON**0.5, 0.01)) ** 2 * slack
        A_f, effort = H_ff.exact, Effort(chebyshev_error=min(0.5, error))
        with Scope() as scope:
            inverse = scope.own(mass_inverse(A_f, control, effort))
            inverse.set_up("control_")
            return solution._replace(f=solution.f + applied(inverse, loads.f, A_f))

    def _tridiagonal(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        blocks, w_p = self.blocks, self.blocks.scales.w_p
        C = blocks.state_matrix(blocks.derivatives.H_ff.exact, blocks.damping.p, w_p, self._gamma)
        return [C, negated(blocks, blocks.state_block)], [self._K_T()]

    def _defaults(self, schur: SchurApproximations) -> list[Callable[[], linalg.Inverse]]:
        return [schur.weight_inverse, schur.last_inverse]

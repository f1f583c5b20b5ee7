"""GMRES with the control eliminated, and one multigrid cycle on state and adjoint together.

The elimination leaves [[A_u, K^T], [K, -C]] with C = B A_f^-1 B^T + mu M_Y. Bounds make A_u and C
jump, which no K + N matches. The cycle takes both by their row sums.
"""

from typing import ClassVar

import numpy as np

from ..._base.algebra import Array, Scope, dot, magnitudes, ratio, times
from ..._base.fields import Fields
from ..._pde.on_arrays import applied
from ..blocks import StepBlocks
from ..schur.definite import Effort
from ..schur.diagonals import Diagonals
from ..schur.pair import PREFIX, PairCycle
from ..schur.parts import control_inverse
from .gmres import Gmres


class Coupled(Gmres):
    prefix = PREFIX
    # Under a barrier the first vectors are nearly parallel, and classical Gram-Schmidt then stalls.
    defaults: ClassVar[dict[str, object]] = {"ksp_gmres_cgs_refinement_type": "refine_always"}
    # Where both bounds hold at the same nodes, the cycle hides errors that then jam the barrier.
    worst_believed = 0.02

    def _set_up(self) -> None:
        blocks, hierarchy = self.system.blocks, self.system.context.hierarchy
        diagonals = Diagonals(blocks, False)
        self._control = blocks.scope.own(control_inverse(blocks, diagonals, Effort()))
        self._control.set_up("control_")
        hierarchy.follow(blocks.derivatives)
        W, C = _lumped_W(blocks), _lumped_C(blocks, diagonals)
        self._cycle = PairCycle(blocks.scope, hierarchy, W, C)

    def _inverse(self, load: Array) -> Array:
        blocks, order = self.system.blocks, self.system.order
        loads, mass = order.unpack_loads(load), blocks.derivatives.control.mass
        f = applied(self._control, loads.f, mass)
        u, p = self._cycle.solve(loads.u, loads.p - times(blocks.B, f))
        f -= applied(self._control, times(blocks.B, p, transpose=True), mass)
        return order.pack(Fields(f, u, p))

    def infeasibility(self, residual: Array) -> float:
        """The cycle's adjoint for the load (0, r) is -S^-1 r."""
        state = self.system.blocks.derivatives.state
        return abs(dot(state.comm, residual, self._cycle.solve(0 * residual, residual)[1]))

    def _view(self) -> None:
        self._cycle.view()


def _lumped_W(blocks: StepBlocks) -> Array:
    """The convex model of A_u. It needs no floor, as the cycle never inverts it alone."""
    state, damping = blocks.derivatives.state, blocks.damping
    observed = blocks.derivatives.H_uu.diagonal * state.lumped / state.mass_diagonal
    W = observed + damping.u + damping.penalty
    return np.where(state.free, W, blocks.scales.w_u * state.lumped)


def _lumped_C(blocks: StepBlocks, diagonals: Diagonals) -> Array:
    """The row sums of |B| A_f^-1 |B|^T + mu M_Y, with a lumped A_f."""
    control, state = blocks.derivatives.control, blocks.derivatives.state
    cost = blocks.derivatives.H_ff.diagonal * control.lumped / control.mass_diagonal
    with Scope() as scope:
        B = scope.own(magnitudes(blocks.B))
        sums = times(B, np.ones(len(state.free)), transpose=True)
        C = times(B, ratio(sums, cost + diagonals.control_shift)) + blocks.damping.p
    return np.where(state.free, C, blocks.scales.w_p * state.lumped)

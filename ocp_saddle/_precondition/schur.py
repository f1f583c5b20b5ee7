"""Schur approximations from the assembled operators alone, for any lambda and active set.

Eliminating the control leaves [[H, K^T], [K, -C]] with C = B A_f^-1 B^T + mu M_Y. Either of H and C
can serve as the weight W in the last Schur complement, K W^-1 K^T + (the other), and the matching
strategy of Pearson and Wathen approximates that by

    (K + N) W^-1 (K + N)^T,    N = sqrt(H C) node by node.

So multigrid only ever sees the PDE operator plus a mass-like term.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, add, add_diagonal, diagonal_of, index_set, ratio, scale, total
from .._base.fields import Nodes
from .blocks import StepBlocks
from .linearisation import Linearisation
from .strip import StripCorrected, grow_strip

_JUMP = 0.7  # a smoothness below this marks an edge
_RIGID = 0.1  # N over K, above which the plate's bending length is below the mesh size
_WEAK = 3.0  # a strength below which N hardly matters
_STRONG = 10.0  # and one below which a strip costs more iterations than it saves


@dataclass(frozen=True)
class Effort:
    """How accurately the blocks are inverted."""

    chebyshev_error: float = 0.01
    cycles: int = 1
    sweeps: int = 1
    factorise_operator: bool = False
    factorise_schur: bool = False


def has_strips(derivatives: Linearisation) -> bool:
    """In 3D a strip would be too costly to factorise."""
    stiff = derivatives.H_ff.stiff or derivatives.H_uu.stiff
    return derivatives.state.dimension == 2 and not stiff


class SchurApproximations:
    """Builds the inverses for one step. `state_last` picks (f, p, u) over ((f, u), p)."""

    def __init__(self, blocks: StepBlocks, state_last: bool, effort: Effort) -> None:
        self._blocks, self._state_last, self._effort = blocks, state_last, effort
        self._derivatives, self._scales = blocks._derivatives, blocks._scales
        self._damping, self._state = blocks._damping, blocks._derivatives.state

    def control_inverse(self) -> linalg.Inverse:
        H, blocks = self._derivatives.H_ff, self._blocks
        if H.model is H.exact and not H.stiff and self._derivatives.H_fu is None:
            return self.mass_inverse(blocks.control_block, self._derivatives.control)
        matrix = blocks._control_matrix(H.model, self._control_shift + self._control_floor)
        return self._definite_inverse(matrix, self._derivatives.control, H.stiff)

    def weight_inverse(self) -> linalg.Inverse:
        """Of H in the order ((f, u), p), and of C = S_1 in the order (f, p, u)."""
        stiff = self._derivatives.H_uu.stiff and not self._state_last
        return self._definite_inverse(self.weight, self._state, stiff)

    def last_inverse(self) -> linalg.Inverse:
        H = self._derivatives.H_uu
        weight = self.weight
        if H.stiff and not self._state_last:
            # Long waves would otherwise meet a weight far smaller than the one N was matched to.
            missing = H.at_wave_number(self._crossover) - H.mass_part
            weight = add_diagonal(self._own(weight.copy()), missing * self._state.free)
            return self.matching_inverse(self.matched_operator, weight)
        if self._effort.factorise_schur:
            return linalg.Cholesky(self._lumped_schur(np.ones_like(self._state.free))[1])
        if (strip := self._strip()) is None:
            return self.matching_inverse(self.matched_operator, weight)
        inner = linalg.Sandwich(self.operator_inverse(self.matched_operator), weight)
        return StripCorrected(inner, strip, *self._lumped_schur(strip))

    def _strip(self) -> Array | None:
        state, K_diagonal = self._state, np.abs(self._derivatives.K_diagonal)
        if not has_strips(self._derivatives) or self._strength < _STRONG:
            return None
        # Dirichlet nodes make no edge: there the true complement is simply supported too.
        density = self._n / state.mass_diagonal
        lightness = ratio(state.smoothed(state.free / density), state.smoothed(state.free))
        edge = (density * lightness > 1 / _JUMP) & state.free
        return grow_strip(state, edge, state.free & (self._n < _RIGID * K_diagonal) | edge)

    def matching_inverse(self, operator: PETSc.Mat, weight: PETSc.Mat) -> linalg.Inverse:
        """The factor centres the eigenvalues on one: from [1/2, 1] to [1/sqrt 2, sqrt 2]."""
        return linalg.Scaled(np.sqrt(2), linalg.Sandwich(self.operator_inverse(operator), weight))

    # The diagonals of mass-like stand-ins for A_f, C and H.

    @cached_property
    def _crossover(self) -> float:
        """The squared wave number at which K^2 = H C. Only stiff Hessians depend on it."""
        H_ff, H_uu, s = self._derivatives.H_ff, self._derivatives.H_uu, self._scales
        k_squared, lam = s.k_squared, self._damping.lam
        for _ in range(6 if H_ff.stiff or H_uu.stiff else 0):
            a, h = H_ff.size(k_squared), H_uu.size(k_squared)
            strength = s.gain * np.sqrt((h + lam * s.w_u) / (a + lam * s.w_f))
            k_squared = np.sqrt(k_squared * s.k_squared * max(strength, 1.0))
        return float(k_squared)

    @cached_property
    def _control_floor(self) -> Array | float:
        """A seminorm does not see constants."""
        H = self._derivatives.H_ff
        if not H.stiff:
            return 0.0
        return np.maximum(0.1 * H.at_wave_number(self._scales.k_squared) - H.mass_part, 0.0)

    @cached_property
    def _control_shift(self) -> Array:
        import os

        return (
            self._damping.f + float(os.environ.get("PCROSS", 1)) * self._derivatives.local_coupling
        )

    @cached_property
    def _a(self) -> Array:
        return self._derivatives.H_ff.at_wave_number(self._crossover) + self._control_shift

    @cached_property
    def _reach(self) -> Array:
        return self._derivatives.reach(self._a, self._blocks._movable)

    @cached_property
    def _c(self) -> Array:
        return self._reach + self._damping.p

    @cached_property
    def _h(self) -> Array:
        H = self._derivatives.H_uu
        return H.at_wave_number(self._crossover) + self._state_shift

    @cached_property
    def _state_shift(self) -> Array:
        """Unobserved nodes get the weight that the control's cost puts on them through the PDE."""
        H, s, damping = self._derivatives.H_uu, self._scales, self._damping
        shift = damping.u + damping.penalty
        if self._state_last:
            return shift
        through_pde = (s.least_cost + damping.lam * s.w_f) / s.w_f * s.w_u
        floor = min(through_pde, 0.3 * (s.observation or np.inf)) * self._state.mass_diagonal
        return np.maximum(shift, floor - (H.mass_part if H.stiff else H.diagonal))

    # The matrices.

    @cached_property
    def weight(self) -> PETSc.Mat:
        if self._state_last:
            return self._weighted_mass(self._reach, self._damping.p, self._scales.w_p)
        return self.state_model

    @cached_property
    def state_model(self) -> PETSc.Mat:
        model = self._derivatives.H_uu.model
        return self._blocks._state_matrix(model, self._state_shift, self._scales.w_u)

    def _weighted_mass(self, diagonal: Array, lumped: Array | float, fixed: float) -> PETSc.Mat:
        """S M S with the given diagonal, plus a `lumped` part; `fixed` weighs Dirichlet nodes."""
        state = self._state
        root = np.sqrt(diagonal / state.mass_diagonal) * state.free
        matrix = scale(self._own(state.mass.copy()), root, root)
        return add_diagonal(matrix, np.where(state.free, lumped, fixed * state.lumped))

    @cached_property
    def _strength(self) -> float:
        """N over K, on the longest waves."""
        state = self._state
        squares = self._h * self._c / state.mass_diagonal**2
        return float(np.sqrt(state.mean(squares))) / self._scales.K_low

    @cached_property
    def _n(self) -> Array:
        state, K_low = self._state, self._scales.K_low
        n = np.maximum(np.sqrt(self._h * self._c), 1e-5 * K_low * state.mass_diagonal)
        # A weak N that sits in a thin layer does better spread thin: it would act as a boundary
        # condition, and the count would grow with the mesh.
        if self._strength < _WEAK:
            n = np.minimum(n, max(self._strength, 1.0) * K_low * state.mass_diagonal)
        return n

    @cached_property
    def matched_operator(self) -> PETSc.Mat:
        """K + N, or K^T + N if the state comes last."""
        state, K_low, n = self._state, self._scales.K_low, self._n
        weight = self._c if self._state_last else self._h
        # Across a jump N must not couple the heavy node to the light one, so it is lumped there.
        consistent = n * np.minimum(self._smoothness(n), np.sqrt(self._smoothness(weight)))
        N = self._weighted_mass(consistent, n - consistent, K_low)
        K = self._derivatives.K
        if self._state_last and not self._derivatives.symmetric:
            K = self._own(K.transpose(PETSc.Mat()))
        sign = np.copysign(1.0, total(state.comm, np.sign(self._derivatives.K_diagonal)))
        return add(N, sign, K)

    def _smoothness(self, diagonal: Array) -> Array:
        """One, except where a node outweighs its neighbours."""
        density = diagonal / self._state.mass_diagonal
        return np.minimum(ratio(1.0, density * self._state.smoothed(1 / density)), 1.0)

    def _lumped_schur(self, selected: Array) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The last Schur complement, sparse because the blocks before it are lumped.

        Gives its selected columns, and the square block of those.
        """
        blocks = self._blocks
        chosen = self._own(index_set(selected, blocks.K))
        every = self._own(index_set(np.ones_like(selected), blocks.K))
        if self._state_last:
            K_T = self._own(blocks.K.createSubMatrix(every, chosen))
            columns = self._own(blocks.K.transposeMatMult(scale(K_T, 1 / self._c, None)))
            add(columns, 1.0, self._own(self.state_model.createSubMatrix(every, chosen)))
        else:
            columns = self._own(blocks.adjoint_block.createSubMatrix(every, chosen))
            for operator, weights in ((blocks.K, self._h), (blocks.B, self._a)):
                rows = self._own(operator.createSubMatrix(chosen))
                weighted = scale(self._own(rows.transpose(PETSc.Mat())), 1 / weights, None)
                add(columns, 1.0, self._own(operator.matMult(weighted)))
        block = self._own(columns.createSubMatrix(chosen))
        return columns, add_diagonal(block, 1e-15 * diagonal_of(block))

    def _own(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self._blocks._scope.own(matrix)

    # Their inverses.

    def mass_inverse(self, matrix: PETSc.Mat, nodes: Nodes) -> linalg.Inverse:
        low, high = nodes.jacobi_interval
        low, high = min(low, 0.999), max(high, 1.001)
        rate = np.arccosh((high + low) / (high - low))
        steps = int(np.ceil(np.arccosh(1 / self._effort.chebyshev_error) / rate))
        return linalg.Chebyshev(matrix, steps | 1, (low, high))

    def _definite_inverse(self, matrix: PETSc.Mat, nodes: Nodes, stiff: bool) -> linalg.Inverse:
        if not stiff:
            return self.mass_inverse(matrix, nodes)
        if self._effort.factorise_operator:
            return linalg.Cholesky(matrix)
        return linalg.AMG(matrix, 2, 2, dimension=nodes.dimension)

    def operator_inverse(self, matrix: PETSc.Mat) -> linalg.Inverse:
        effort, symmetric = self._effort, self._derivatives.symmetric
        if effort.factorise_operator:
            return linalg.Cholesky(matrix) if symmetric else linalg.LU(matrix)
        dimension, sweeps = self._state.dimension, max(effort.sweeps, self._least_sweeps())
        return linalg.AMG(matrix, effort.cycles, sweeps, dimension=dimension, symmetric=symmetric)

    def _least_sweeps(self) -> int:
        """A cycle leaves rough errors, which K^2 amplifies unless a strong N masks them."""
        weak = self._strength < _WEAK
        if linalg.amg_backend() == "gamg" and self._derivatives.symmetric:
            return 3 if weak else 2
        # BoomerAMG leaves few, except where its Gauss-Seidel sweep breaks off between ranks.
        return 2 if weak and self._state.comm.size > 1 and self._state.dimension == 2 else 1

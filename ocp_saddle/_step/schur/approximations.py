"""An approximate inverse for each Schur complement, from the assembled operators alone.

The last one, K W^-1 K^T + V, is approximated by (K + N) W^-1 (K + N)^T. So multigrid only ever
sees the PDE operator plus a mass-like term.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import Array, add_diagonal, scale, times
from ..._pde.factors import CHOLMOD, Factors
from ..._pde.feedback import Levers
from ..._pde.on_arrays import applied
from ...linalg._solvers import DefiniteCholesky
from ..blocks import StepBlocks
from .borders import WithConstants, WithConstraints
from .definite import Effort, mass_inverse
from .diagonals import Diagonals
from .lumped import lumped_adjoint_schur, lumped_state_schur, unsquared_adjoint_schur
from .matching import LastMatch, Matching
from .operators import PdeOperator
from .parts import control_inverse, definite_inverse


class SchurApproximations:
    """Builds the inverses for one step. `state_last` picks (f, p, u) over ((f, u), p)."""

    def __init__(
        self, blocks: StepBlocks, state_last: bool, effort: Effort, last: LastMatch
    ) -> None:
        self._blocks, self._state_last, self._effort = blocks, state_last, effort
        self._derivatives, self._state = blocks.derivatives, blocks.derivatives.state
        self._diagonals = Diagonals(blocks, state_last)
        self._operator = PdeOperator(blocks.scope, blocks.derivatives, effort, state_last)
        self._matching = Matching(self._diagonals, self._operator, blocks.scales, last)
        self._W_is_stiff = self._derivatives.H_uu.stiff and not state_last

    def control_inverse(self) -> linalg.Inverse:
        """A_f^-1, or that of its convex model."""
        return control_inverse(self._blocks, self._diagonals, self._effort)

    def weight_inverse(self) -> linalg.Inverse:
        """W^-1."""
        if self._state_last:
            return mass_inverse(self.W, self._state, self._effort)
        return definite_inverse(self.W, self._state, self._derivatives.H_uu, self._effort)

    def state_mass_inverse(self) -> linalg.Inverse:
        """M^-1."""
        return mass_inverse(self._blocks.mass, self._state, self._effort)

    def last_inverse(self) -> linalg.Inverse:
        """(K W^-1 K^T + V)^-1."""
        inverse, state = self._sparse_last_inverse(), self._state
        if self._constants(steady=True):
            inverse = WithConstants(inverse, state, self._columns_of_constants)
        if len(state.layout.parts) > 1:
            inverse = WithConstraints(inverse, state, self._last_times)
        return inverse

    def _constants(self, steady: bool) -> list[int]:
        parts = enumerate(self._derivatives.control.layout.parts)
        return [index for index, part in parts if part.numbers and (part.steps == 1) == steady]

    def _unit_vectors(self, parts: list[int]) -> Iterator[Array]:
        """For each entry of these Constants: one there at every step, and zero elsewhere."""
        control = self._derivatives.control
        for index in parts:
            for entry in range(control.layout.parts[index].sizes[1]):
                unit = np.zeros(len(control.free))
                control.layout.by_step(unit, index)[:, entry : entry + 1] = 1.0
                yield unit

    def _columns_of_constants(self) -> Array:
        """U, with U^T U = B A_f^-1 B^T for the steady Constants."""
        comm, units = self._state.comm, np.array(list(self._unit_vectors(self._constants(True))))
        own = units.any(axis=0)
        images = [self._first_inverses[0](unit)[own] for unit in units]
        values, vectors = np.linalg.eigh(comm.bcast(np.array(images)))
        columns = np.array([times(self._blocks.B, unit) * ~self._state.border for unit in units])
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T @ columns

    def _levers(self) -> Levers | None:
        if not (parts := self._constants(steady=False)):
            return None
        state, control, diagonals = self._state, self._derivatives.control, self._diagonals
        U = [state.layout.by_step(times(self._blocks.B, e), 0) for e in self._unit_vectors(parts)]
        A_f_inverse = self._blocks.movable / diagonals.A_f
        by_step = [control.layout.by_step(A_f_inverse, index) for index in parts]
        # Each experiment repeats the steps of the user's controls.
        C = state.comm.bcast(np.hstack([np.tile(x, (state.steps // len(x), 1)) for x in by_step]))
        W = state.layout.by_step(diagonals.W * state.lumped / state.mass_diagonal, 0)
        return Levers(np.stack(U, axis=1), C, W)

    @cached_property
    def _first_inverses(self) -> list[Callable[[Array], Array]]:
        """Of A_f and of W, for use inside the last inverse."""
        own, control = self._blocks.scope.own, self._derivatives.control
        first, second = own(self.control_inverse()), own(self.weight_inverse())
        first.set_up("control_")
        second.set_up("state_")
        return [
            lambda load: applied(first, load, control.mass),
            lambda load: applied(second, load, self._state.mass),
        ]

    def _last_times(self, p: Array) -> Array:
        blocks = self._blocks
        pairs = zip((blocks.B, blocks.K), self._first_inverses, strict=True)
        products = [times(X, invert(times(X, p, transpose=True))) for X, invert in pairs]
        return products[0] + products[1] + times(blocks.adjoint_block, p)

    def _sparse_last_inverse(self) -> linalg.Inverse:
        if self._W_is_stiff:
            return self.matching_inverse(self.K_plus_N, self._W_with_crossover())
        if (
            self._effort.factorise_schur
            and self._effort.factorise_operator
            and not self._state_last
        ):
            return unsquared_adjoint_schur(self._blocks, self._diagonals)
        if self._effort.factorise_schur:
            lumped = self._lumped()
            return Factors(lumped, True, [CHOLMOD], DefiniteCholesky(lumped))
        return self.matching_inverse(self.K_plus_N, self.W)

    def matching_inverse(self, K_plus_N: PETSc.Mat, W: PETSc.Mat) -> linalg.Inverse:
        """sqrt 2 (K + N)^-T W (K + N)^-1. The factor centres the eigenvalues, [1/2, 1], on one."""
        inverse = self._operator.inverse(K_plus_N, self._matching.weak, self._levers())
        return linalg.Scaled(np.sqrt(2), linalg.Sandwich(inverse, W))

    @cached_property
    def A_u(self) -> PETSc.Mat:
        """The convex model of A_u, with the floor."""
        blocks, shift = self._blocks, self._diagonals.state_shift
        return blocks.state_matrix(self._derivatives.H_uu.model, shift, blocks.scales.w_u)

    @cached_property
    def W(self) -> PETSc.Mat:
        if not self._state_last:
            return self.A_u
        blocks = self._blocks
        return self._weighted_mass(
            self._diagonals.control_term, blocks.damping.p, blocks.scales.w_p
        )

    @cached_property
    def K_plus_N(self) -> PETSc.Mat:
        N, consistent = self._matching.N, self._matching.consistent
        K_low = self._blocks.scales.K_low
        if (tied := self._derivatives.tied) is not None:
            N, consistent = N * ~tied, consistent * ~tied
        N_matrix = self._weighted_mass(consistent, N - consistent, K_low)
        return self._operator.shifted(N_matrix, self._diagonals.slack)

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

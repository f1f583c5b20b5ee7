"""The PDE operator as the last Schur approximation sees it: K, and an inverse of K + N."""

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import Array, Scope, add, add_diagonal, scale, structure_of, transposed
from ..._pde.feedback import Levers
from ..._pde.on_arrays import Owning
from ..._pde.spatial import Quality
from ..._pde.sweeps import pde_inverse
from ..._problem.derivatives import Linearisation
from .definite import Effort


class PdeOperator:
    """K, or K^T where the state comes last. The rows of constraints are left out."""

    def __init__(
        self, scope: Scope, derivatives: Linearisation, effort: Effort, transpose: bool
    ) -> None:
        self._state, self._symmetric = derivatives.state, derivatives.symmetric
        self._derivatives, self._effort, self._K = derivatives, effort, derivatives.K_core
        self._transpose = transpose and not self._symmetric
        if self._transpose and structure_of(self._K) is None:
            self._K, self._transpose = scope.own(transposed(self._K)), False

    @property
    def diffusion(self) -> PETSc.Mat:
        """L, by which K ties a node to its neighbours: symmetric, with zero row sums, and with
        no positive entry off the diagonal."""
        return self._derivatives.K_diffusion

    def shifted(self, N: PETSc.Mat, slack: Array | None) -> PETSc.Mat:
        """K + N, for a mass-like N >= 0 that is overwritten, with K's sign made positive.

        On a pressure N is subtracted, as its Schur complement is negative. See `Diagonals.slack`.
        """
        state = self._state
        if state.anatomy is not None and not state.anatomy.is_scalar:
            scale(N, np.where(state.at_each_step(state.anatomy.pressure), -1.0, 1.0), None)
        add(N, self._derivatives.K_sign, self._K)
        if slack is not None:
            add_diagonal(N, np.abs(self._derivatives.K_diagonal) * slack)
            scale(N, None, (1 + slack) ** -0.5)
        return N

    def inverse(self, shifted: PETSc.Mat, weak: bool, levers: Levers | None) -> linalg.Inverse:
        """A fixed approximate inverse of K + N, with its exact transpose.

        `weak` says that N is too small to mask the errors of that inverse.
        """
        effort = self._effort
        sweeps = max(effort.sweeps, self._least_sweeps(weak))
        quality = Quality(effort.factorise_operator, effort.cycles, sweeps, True, self._symmetric)
        inverse = pde_inverse(shifted, self._state, quality, levers)
        return Owning(inverse, Scope(), transpose=True) if self._transpose else inverse

    def _least_sweeps(self, weak: bool) -> int:
        """A cycle leaves rough errors, which K^2 amplifies unless a strong N masks them."""
        if linalg.amg_backend() == "gamg" and (self._symmetric or self._state.anatomy is not None):
            return 2 + weak
        # BoomerAMG leaves few, unless it only smooths first, or its sweep breaks off between ranks.
        is_cut = self._state.comm.size > 1 and self._state.dimension == 2
        return 1 + (weak and (self._symmetric or is_cut))

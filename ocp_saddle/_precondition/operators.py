"""The PDE operator as the last Schur approximation sees it: K, and an inverse of K + N.

Another kind of PDE is another class with these methods, which `pde_operator` then chooses.
"""

from typing import Protocol

from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Scope, add
from .inverses import Effort
from .linearisation import Linearisation


class PdeOperator(Protocol):
    """K, or K^T where the state comes last."""

    @property
    def diffusion(self) -> PETSc.Mat:
        """L, by which K ties a node to its neighbours: symmetric, with zero row sums, and with
        no positive entry off the diagonal."""

    def shifted(self, N: PETSc.Mat) -> PETSc.Mat:
        """K + N, for a mass-like N >= 0 that may be overwritten, with K's sign made positive."""

    def inverse(self, shifted: PETSc.Mat, weak: bool) -> linalg.Inverse:
        """A fixed approximate inverse of K + N, with its exact transpose.

        `weak` says that N is too small to mask the errors of that inverse.
        """


class ScalarOperator:
    """One unknown a node, and an operator of second order: algebraic multigrid applies as it is."""

    def __init__(
        self, scope: Scope, derivatives: Linearisation, effort: Effort, transposed: bool
    ) -> None:
        self._state, self._symmetric = derivatives.state, derivatives.symmetric
        self._derivatives, self._effort, self._K = derivatives, effort, derivatives.K
        if transposed and not self._symmetric:
            self._K = scope.own(self._K.transpose(PETSc.Mat()))

    @property
    def diffusion(self) -> PETSc.Mat:
        return self._derivatives.K_diffusion

    def shifted(self, N: PETSc.Mat) -> PETSc.Mat:
        return add(N, self._derivatives.K_sign, self._K)

    def inverse(self, shifted: PETSc.Mat, weak: bool) -> linalg.Inverse:
        effort, symmetric, dimension = self._effort, self._symmetric, self._state.dimension
        if effort.factorise_operator:
            return linalg.Cholesky(shifted) if symmetric else linalg.LU(shifted)
        sweeps = max(effort.sweeps, self._least_sweeps(weak))
        return linalg.AMG(shifted, effort.cycles, sweeps, dimension=dimension, symmetric=symmetric)

    def _least_sweeps(self, weak: bool) -> int:
        """A cycle leaves rough errors, which K^2 amplifies unless a strong N masks them."""
        if linalg.amg_backend() == "gamg" and self._symmetric:
            return 3 if weak else 2
        # BoomerAMG leaves few, except where its Gauss-Seidel sweep breaks off between ranks.
        return 2 if weak and self._state.comm.size > 1 and self._state.dimension == 2 else 1


def pde_operator(
    scope: Scope, derivatives: Linearisation, effort: Effort, transposed: bool
) -> PdeOperator:
    return ScalarOperator(scope, derivatives, effort, transposed)

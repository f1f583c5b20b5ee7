"""The last Schur complement as a sparse matrix, from lumped blocks before it.

It follows any jump in W and V, but it is of fourth order, so it must be factorised.
"""

from petsc4py import PETSc

from .._base.algebra import Array, add, add_diagonal, diagonal_of, ratio, scale
from .blocks import StepBlocks
from .diagonals import Diagonals

_SHIFT = 1e-15  # of the diagonal. It keeps rounding from making a pivot zero; more hides long waves


def lumped_adjoint_schur(blocks: StepBlocks, diagonals: Diagonals) -> PETSc.Mat:
    """K A_u^-1 K^T + B A_f^-1 B^T + mu M_Y."""
    S = _product(blocks, blocks.K, diagonals.A_u)
    add(S, 1.0, _product(blocks, blocks.B, diagonals.A_f))
    return add_diagonal(S, diagonal_of(blocks.adjoint_block) + _SHIFT * diagonal_of(S))


def lumped_state_schur(blocks: StepBlocks, diagonals: Diagonals, A_u: PETSc.Mat) -> PETSc.Mat:
    """K^T C^-1 K + A_u."""
    K_T = blocks.scope.own(blocks.K.transpose(PETSc.Mat()))
    S = add(_product(blocks, K_T, diagonals.C), 1.0, A_u)
    return add_diagonal(S, _SHIFT * diagonal_of(S))


def _product(blocks: StepBlocks, X: PETSc.Mat, diagonal: Array) -> PETSc.Mat:
    """X diagonal^-1 X^T."""
    own = blocks.scope.own
    return own(X.matMult(scale(own(X.transpose(PETSc.Mat())), ratio(1.0, diagonal), None)))

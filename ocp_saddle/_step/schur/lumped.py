"""The last Schur complement as a sparse matrix, from lumped blocks before it.

It follows any jump in W and V, but it is of fourth order, so it must be factorised.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import (
    Array,
    Scope,
    add,
    add_diagonal,
    diagonal_matrix,
    diagonal_of,
    map_entries,
    ratio,
    scale,
    structure_of,
    times,
)
from ..._base.explicit import explicit
from ..blocks import StepBlocks
from .diagonals import Diagonals

_SHIFT = 1e-15  # share of the diagonal that is added against zero pivots. More hides long waves
_PIVOT = 1e-6  # the size of W beside X. Pivots on W would form the product; less pivots on V


def lumped_adjoint_schur(blocks: StepBlocks, diagonals: Diagonals) -> PETSc.Mat:
    """K A_u^-1 K^T + B A_f^-1 B^T + mu M_Y, without Constants and constraints."""
    S = _product(blocks, _sparse(blocks, blocks.derivatives.K_core), diagonals.A_u)
    add(S, 1.0, _control_product(blocks, diagonals))
    return add_diagonal(S, _damping(blocks) + _SHIFT * diagonal_of(S))


def _damping(blocks: StepBlocks) -> Array:
    """mu M_Y, with ones in the rows of constraints, which would else be zero if mu is."""
    return np.where(blocks.derivatives.state.border, 1.0, diagonal_of(blocks.adjoint_block))


def _control_product(blocks: StepBlocks, diagonals: Diagonals) -> PETSc.Mat:
    """B A_f^-1 B^T."""
    B, state = blocks.B, blocks.derivatives.state
    if structure_of(B) is None:
        return _product(blocks, B, diagonals.A_f)
    B = scale(blocks.scope.own(B.copy()), ~state.border, diagonals.movable_fields)
    return _product(blocks, _sparse(blocks, B), diagonals.A_f)


def _sparse(blocks: StepBlocks, matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix if structure_of(matrix) is None else blocks.scope.own(explicit(matrix))


def lumped_state_schur(blocks: StepBlocks, diagonals: Diagonals, A_u: PETSc.Mat) -> PETSc.Mat:
    """K^T C^-1 K + A_u."""
    K_T = blocks.scope.own(blocks.K.transpose(PETSc.Mat()))
    S = add(_product(blocks, K_T, diagonals.C), 1.0, A_u)
    return add_diagonal(S, _SHIFT * diagonal_of(S))


def _product(blocks: StepBlocks, X: PETSc.Mat, diagonal: Array) -> PETSc.Mat:
    """X diagonal^-1 X^T."""
    own = blocks.scope.own
    return own(X.matMult(scale(own(X.transpose(PETSc.Mat())), ratio(1.0, diagonal), None)))


class Unsquared(linalg.Inverse):
    """(X W^-1 X^T + V)^-1 for a diagonal W, by factors of [[W, X^T], [X, -V]].

    Forming the product squares the condition number, which a strong anisotropy or contrast leaves
    no digits for. This costs several times as much.
    """

    def __init__(self, scope: Scope, X: PETSc.Mat, W: Array, V: PETSc.Mat) -> None:
        """V is overwritten."""
        own, columns = scope.own, W**-0.5
        self._rows = (times(own(map_entries(np.square, X)), 1 / W) + diagonal_of(V)) ** -0.5
        below = scale(own(X.copy()), self._rows, columns)
        first = own(diagonal_matrix(np.full_like(W, _PIVOT), X))
        last = scale(V, self._rows, -self._rows / _PIVOT)
        rows = [[first, own(below.transpose(PETSc.Mat()))], [below, last]]
        nest = own(PETSc.Mat().createNest(rows, comm=X.comm))
        nest.assemble()
        matrix = own(nest.convert("aij", PETSc.Mat()))
        self._factors = linalg.LU(matrix)
        self._load, self._solution = own(matrix.createVecLeft()), own(matrix.createVecRight())

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._load.array_w[:] = np.concatenate([0 * self._rows, self._rows * b.array_r])
        self._factors.apply(self._load, self._solution)
        x.array_w[:] = self._solution.array_r[len(self._rows) :] * self._rows / -_PIVOT

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return {"": self._factors}


def unsquared_adjoint_schur(blocks: StepBlocks, diagonals: Diagonals) -> Unsquared:
    product = _control_product(blocks, diagonals)
    C = add(blocks.scope.own(diagonal_matrix(_damping(blocks), product)), 1.0, product)
    return Unsquared(blocks.scope, _sparse(blocks, blocks.derivatives.K_core), diagonals.A_u, C)

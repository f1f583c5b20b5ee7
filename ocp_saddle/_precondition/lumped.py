"""The last Schur complement as a sparse matrix, from lumped blocks before it."""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, add, add_diagonal, diagonal_of, index_set, scale
from .blocks import StepBlocks
from .diagonals import Diagonals

_SHIFT = 1e-15  # of the diagonal. It keeps rounding from making a pivot zero; more hides long waves


def lumped_schur(
    blocks: StepBlocks, diagonals: Diagonals, A_u: PETSc.Mat | None, selected: Array
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Its selected columns, and the square block of those. `A_u` is given if it comes last."""
    own = blocks.scope.own
    chosen = own(index_set(selected, blocks.K))
    every = own(index_set(np.ones_like(selected), blocks.K))
    if A_u is not None:
        K_T = own(blocks.K.createSubMatrix(every, chosen))
        columns = own(blocks.K.transposeMatMult(scale(K_T, 1 / diagonals.C, None)))
        add(columns, 1.0, own(A_u.createSubMatrix(every, chosen)))
    else:
        columns = own(blocks.adjoint_block.createSubMatrix(every, chosen))
        for operator, weights in ((blocks.K, diagonals.A_u), (blocks.B, diagonals.A_f)):
            rows = own(operator.createSubMatrix(chosen))
            weighted = scale(own(rows.transpose(PETSc.Mat())), 1 / weights, None)
            add(columns, 1.0, own(operator.matMult(weighted)))
    block = own(columns.createSubMatrix(chosen))
    return columns, add_diagonal(block, _SHIFT * diagonal_of(block))

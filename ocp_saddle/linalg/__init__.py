"""MINRES preconditioners for block tridiagonal saddle-point systems. Needs PETSc only."""

from ._amg import AMG, amg_backend
from ._blocks import block_tridiagonal
from ._compose import BlockDiagonal, Inverse, Product, Sandwich, Scaled, Shell, Sum
from ._minres import minres
from ._preconditioners import DiagonalPreconditioner, PkPreconditioner
from ._solvers import LU, Chebyshev, Cholesky

__all__ = [
    "AMG",
    "LU",
    "BlockDiagonal",
    "Chebyshev",
    "Cholesky",
    "DiagonalPreconditioner",
    "Inverse",
    "PkPreconditioner",
    "Product",
    "Sandwich",
    "Scaled",
    "Shell",
    "Sum",
    "amg_backend",
    "block_tridiagonal",
    "minres",
]

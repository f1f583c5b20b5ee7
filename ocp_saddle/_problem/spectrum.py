"""The ends of a symmetric matrix's spectrum, from inside."""

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigvalsh_tridiagonal

from .._base.algebra import Array, dot, times

_STEPS = 25  # of Lanczos's method. More find weaker negative curvature, at a product each
_EXHAUSTED = 1e-7  # a Lanczos vector this short ends the space, as the scaled matrix is of size 1


def extreme_eigenvalues(matrix: PETSc.Mat, weights: Array) -> tuple[float, float] | None:
    """The ends for diag(weights) A diag(weights), on the entries with a weight, if any."""
    comm = matrix.comm.tompi4py()
    x = np.random.default_rng(comm.rank).standard_normal(len(weights)) * (weights > 0)
    diagonal: list[float] = []
    before, beside = np.zeros_like(x), []
    length = np.sqrt(dot(comm, x, x))
    while length > _EXHAUSTED and len(diagonal) < _STEPS:
        x /= length
        beside.append(length)
        image = weights * times(matrix, weights * x) - length * before
        diagonal.append(dot(comm, x, image))
        before, x = x, image - diagonal[-1] * x
        length = np.sqrt(dot(comm, x, x))
    if not diagonal or not np.all(np.isfinite(diagonal)):
        return None
    values = diagonal if len(diagonal) == 1 else eigvalsh_tridiagonal(diagonal, beside[1:])
    return float(values[0]), float(values[-1])

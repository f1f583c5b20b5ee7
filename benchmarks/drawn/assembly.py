"""Forms as NumPy's vectors and SciPy's matrices, and Newton's method on those."""

from collections.abc import Callable
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve


class NoStateError(Exception):
    """Newton's method found no solution of the PDE."""


def vector(form: Any, size: int) -> np.ndarray:
    values = np.zeros(size)
    if form is not None:
        fem.assemble_vector(values, form)
    return values


def matrix(form: Any, rows: int, columns: int) -> sparse.csr_matrix:
    """Zeros are kept, so the pattern is the same at every point."""
    if form is None:
        return sparse.csr_matrix((rows, columns))
    assembled = dolfinx.fem.petsc.assemble_matrix(form)
    assembled.assemble()
    result = sparse.csr_matrix(assembled.getValuesCSR()[::-1], shape=(rows, columns))
    assembled.destroy()
    return result


def newton(
    x: np.ndarray,
    residual: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], Any],
    moving: Any = slice(None),
    measured: slice = slice(None),
) -> np.ndarray:
    """Solve residual(x) = 0 for x[moving], with Deuflhard's monotonicity test.

    `jacobian` has a column for each moving entry. The last step is small beside x[measured].
    """
    x = x.copy()
    for _ in range(100):
        K = sparse.csr_matrix(jacobian(x))
        rows = 1 / abs(K).max(axis=1).toarray().ravel()
        try:
            factors = splu(sparse.csc_matrix(sparse.diags(rows) @ K))
        except RuntimeError as error:
            raise NoStateError from error
        step = np.zeros_like(x)
        step[moving] = -factors.solve(rows * residual(x))
        size = np.abs(step).max()
        if size <= 1e-7 * np.abs(x[measured]).max():
            return x + step
        for length in 0.5 ** np.arange(40):
            following = factors.solve(rows * residual(x + length * step))
            if np.abs(following).max() <= (1 - length / 4) * size:
                break
        else:
            break
        x += length * step
    raise NoStateError


def row_weights(A: sparse.spmatrix, free: np.ndarray) -> np.ndarray:
    """Rows of equal size, raised by the root of what the inverse makes of a smooth residual.

    With less, Ipopt stops with a wrong state. With more, rounding keeps it from its tolerance.
    """
    weights = 1 / abs(A).max(axis=1).toarray().ravel()
    K = sparse.csc_matrix(sparse.diags(weights) @ A)[:, free]
    return weights * np.sqrt(np.abs(spsolve(K, np.ones(len(free)))).max())

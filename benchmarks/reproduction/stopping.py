"""MINRES with the paper's stopping rule, on one rank.

Paige and Saunders's code stops on a backward error, |r| <= tolerance |A| |x|, with |r| in the
preconditioner's norm and |A| estimated by the Lanczos process. SciPy's MINRES is a translation of
that code. PETSc's does not expose the estimate.
"""

import inspect
import time
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from .system import System

TOLERANCE = 1e-10
_MAX_ITERATIONS = 2000
_TOLERANCE_KEYWORD = "rtol" if "rtol" in inspect.signature(minres).parameters else "tol"


@dataclass(frozen=True)
class Solution:
    x: np.ndarray
    iterations: int
    seconds: float  # of the iteration, without assembly and set-up


def solve_as_published(system: System, preconditioner: str) -> Solution:
    shape, iterations = (len(system.rhs),) * 2, 0

    def count(_x: np.ndarray) -> None:
        nonlocal iterations
        iterations += 1

    with system.inverse_of(preconditioner) as inverse:
        began = time.perf_counter()
        x, failed = minres(
            LinearOperator(shape, system.times, dtype=float),
            system.rhs,
            M=LinearOperator(shape, inverse, dtype=float),
            maxiter=_MAX_ITERATIONS,
            callback=count,
            **{_TOLERANCE_KEYWORD: TOLERANCE},
        )
    if failed:
        raise RuntimeError(f"MINRES with {preconditioner!r} took over {_MAX_ITERATIONS} iterations")
    return Solution(x, iterations, time.perf_counter() - began)

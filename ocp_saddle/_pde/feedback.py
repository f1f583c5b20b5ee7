"""The part of N that stands for a few Constants which vary in time.

At each step they add V = U C U^T to the last Schur complement, with a column of U for each. No
diagonal is near to V. N = U G Z^T W has N W^-1 N^T = V if G (Z^T W Z) G = C, whatever Z is. With
Z the response of one step to U, it is a stable feedback from the state to the Constants.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from .._base.algebra import TINY, Array, ratio, summed


class Levers(NamedTuple):
    """Each array has a row for each step."""

    U: Array  # step, Constant, node
    C: Array  # the diagonal of C
    W: Array  # the diagonal of the lumped W


class Feedback:
    """Turns the inverse of each step's block A into that of A + N, by Woodbury's formula."""

    def __init__(
        self, levers: Levers, solve: Callable[[int, Array], Array], comm: MPI.Comm
    ) -> None:
        self._comm, self._W, self._Z = comm, levers.W, levers.U
        self._gains = []
        for n, (Z, C, W) in enumerate(zip(self._Z, levers.C, levers.W, strict=True)):
            Z[:] = [solve(n, column).copy() for column in Z]
            P = summed(comm, (Z * W) @ Z.T)
            root = _function_of(P, np.sqrt)
            # With H = P^(1/2) G P^(1/2), the gain (1 + G P)^-1 G is P^(-1/2) H / (1 + H) P^(-1/2).
            share = _function_of((root * C) @ root, lambda x: np.sqrt(x) / (1 + np.sqrt(x)))
            inverse_root = _function_of(P, lambda x: ratio(1.0, np.sqrt(x)))
            self._gains.append(inverse_root @ share @ inverse_root)

    def close_loop(self, n: int, x: Array, transpose: bool) -> None:
        """Turn x = A^-1 b into (A + N)^-1 b in place; transposed, b into what A^-T then takes."""
        Z, W = self._Z[n], self._W[n]
        change = self._gains[n] @ summed(self._comm, Z @ (x if transpose else W * x)) @ Z
        x -= W * change if transpose else change


def _function_of(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """The function, applied to the eigenvalues of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(np.where(values > TINY * values[-1], values, 0.0))) @ vectors.T

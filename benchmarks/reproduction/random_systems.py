"""Dense random multiple saddle-point systems, drawn as the paper describes."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cholesky, eigvalsh, solve_triangular

from ocp_saddle import linalg

from . import published
from .rows import Row
from .stopping import solve_as_published
from .system import PRECONDITIONERS, System

SMALL = (20, 30)  # the range of block sizes for eigenvalues
LARGE = (200, 300)  # and for iteration counts
SAMPLES = 100


@dataclass(frozen=True)
class RandomBlocks:
    """`A` holds A_0, ..., A_k without their signs, and `B` holds B_1, ..., B_k."""

    A: Sequence[np.ndarray]
    B: Sequence[np.ndarray]
    rhs: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, k: int, sizes: tuple[int, int]) -> "RandomBlocks":
        n = rng.integers(*sizes, size=k + 1)
        A = [_shifted_symmetric(rng, n_j, 1.01 if j == 0 else 1.0) for j, n_j in enumerate(n)]
        B = [rng.standard_normal((rows, columns)) for columns, rows in pairwise(n)]
        return cls(A, B, rng.standard_normal(n.sum()))

    def schur_complements(self, first: np.ndarray | None = None) -> list[np.ndarray]:
        """S_j = A_j + B_j S_{j-1}^-1 B_j^T, from S_0 = `first`, or else A_0."""
        S = [self.A[0] if first is None else first]
        for A, B in zip(self.A[1:], self.B, strict=True):
            half = solve_triangular(cholesky(S[-1], lower=True), B.T, lower=True)
            S.append(A + half.T @ half)
        return S

    def inexact_schur_complements(self) -> list[np.ndarray]:
        """From the S_0 = a A_0 + b I for which the eigenvalues of S_0^-1 A_0 span [1/2, 3/2]."""
        low, high = eigvalsh(self.A[0])[[0, -1]]
        first = (2 / 3 * high - 2 * low) * self.A[0] + 4 / 3 * high * low * np.eye(len(self.A[0]))
        return self.schur_complements(first / (high - low))

    @contextmanager
    def system(self, schur: Sequence[np.ndarray]) -> Iterator[System]:
        """As PETSc matrices on one rank, with a Cholesky factorisation of each of `schur`."""
        with ExitStack() as stack:
            diagonal = [_dense_mat(stack, (-1) ** j * A) for j, A in enumerate(self.A)]
            matrix = linalg.block_tridiagonal(diagonal, [_dense_mat(stack, B) for B in self.B])
            inverses = [linalg.Cholesky(_dense_mat(stack, S)) for S in schur]
            for owned in (matrix, *inverses):
                stack.callback(owned.destroy)
            yield System(matrix, inverses, self.rhs)


def _shifted_symmetric(rng: np.random.Generator, size: int, margin: float) -> np.ndarray:
    """Singular and positive semi-definite if `margin` is one; definite if it is more."""
    entries = rng.standard_normal((size, size))
    symmetric = (entries + entries.T) / 2
    lowest = eigvalsh(symmetric, subset_by_index=(0, 0))[0]
    return symmetric + margin * abs(lowest) * np.eye(size)


def _dense_mat(stack: ExitStack, values: np.ndarray) -> PETSc.Mat:
    matrix = PETSc.Mat().createDense(values.shape, comm=PETSc.COMM_SELF)
    stack.callback(matrix.destroy)
    matrix.setUp()
    matrix.getDenseArray()[:] = values
    matrix.assemble()
    return matrix


def samples_of(k: int, sizes: tuple[int, int], count: int) -> Iterator[RandomBlocks]:
    """The same ones on every call."""
    rng = np.random.default_rng([k, *sizes])
    return (RandomBlocks.draw(rng, k, sizes) for _ in range(count))


def mean_iterations(ks: Sequence[int], samples: int = SAMPLES) -> Iterator[Row]:
    for k in ks:
        solutions: dict[str, list] = {name: [] for name in PRECONDITIONERS}
        for blocks in samples_of(k, LARGE, samples):
            with blocks.system(blocks.inexact_schur_complements()) as system:
                for name, found in solutions.items():
                    found.append(solve_as_published(system, name))
        for name, found in solutions.items():
            yield {
                "k": k,
                "preconditioner": name,
                "unknowns": float(np.mean([len(solution.x) for solution in found])),
                "iterations": float(np.mean([solution.iterations for solution in found])),
                "published": published.RANDOM[name][k],
                "seconds": float(np.mean([solution.seconds for solution in found])),
            }

"""A block tridiagonal system with its inverses, seen through NumPy arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ocp_saddle import linalg

PRECONDITIONERS = ("diagonal", "pk")

Operator = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class System:
    """Arrays hold a rank's own entries, block after block."""

    matrix: PETSc.Mat
    inverses: Sequence[linalg.Inverse]
    rhs: np.ndarray

    @property
    def block_sizes(self) -> list[int]:
        return [rows.getLocalSize() for rows in self.matrix.getNestISs()[0]]

    def times(self, x: np.ndarray) -> np.ndarray:
        return on_array(self.matrix.mult, x, self.matrix.comm)

    @contextmanager
    def inverse_of(self, preconditioner: str) -> Iterator[Operator]:
        """The action of P_k^-1 ("pk") or P_D^-1 ("diagonal")."""
        with self._minres(preconditioner, 0.0) as ksp:
            yield lambda b: on_array(ksp.getPC().apply, b, self.matrix.comm)

    def solve(
        self, rhs: np.ndarray, rtol: float, preconditioner: str = "pk"
    ) -> tuple[np.ndarray, int]:
        """The solution and the iterations of PETSc's MINRES, to a relative residual."""
        size = np.sqrt(self.matrix.comm.tompi4py().allreduce(rhs @ rhs))
        with self._minres(preconditioner, rtol) as ksp:
            # Older MINRES takes a small right-hand side for a breakdown.
            x = on_array(ksp.solve, rhs / (rtol * size), self.matrix.comm)
            if (reason := ksp.getConvergedReason()) < 0:
                raise RuntimeError(f"MINRES failed with PETSc's reason {reason}")
            return rtol * size * x, ksp.getIterationNumber()

    @contextmanager
    def _minres(self, preconditioner: str, rtol: float) -> Iterator[PETSc.KSP]:
        ksp = linalg.minres(self.matrix, self.inverses, preconditioner=preconditioner, rtol=rtol)
        try:
            yield ksp
        finally:
            ksp.destroy()


def on_array(
    apply: Callable[[PETSc.Vec, PETSc.Vec], object], values: np.ndarray, comm: PETSc.Comm
) -> np.ndarray:
    """The image of `values` under a square operator `apply(b, x)`."""
    arrays = np.ascontiguousarray(values, float), np.zeros(len(values))
    with ExitStack() as stack:
        b, x = (PETSc.Vec().createWithArray(a, (len(a), None), comm=comm) for a in arrays)
        stack.callback(b.destroy)
        stack.callback(x.destroy)
        apply(b, x)
    return arrays[1]


def as_dense(operator: Operator, size: int) -> np.ndarray:
    """The matrix of an operator on one rank."""
    return np.array([operator(unit) for unit in np.eye(size)]).reshape(size, size).T

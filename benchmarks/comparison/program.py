"""The same discrete problem as a quadratic program in SciPy's matrices, for the peers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse


@dataclass
class Program:
    """min x P x / 2 + q x + constant, with A x = b and lower <= x <= upper, for x = (f, u)."""

    P: sparse.csc_matrix
    q: np.ndarray
    constant: float
    A: sparse.csc_matrix
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    controls: int
    lumped: np.ndarray  # the mass of each unknown

    @classmethod
    def assemble(cls, problem: Any) -> "Program":
        """The free nodes of a linear-quadratic problem whose Dirichlet data are zero. One rank."""
        from ocp_saddle._discrete.model.model import Model

        with Model(problem.runner.statement) as model:
            values, derivatives = model.evaluate(model.guess), model.linearise(model.guess)
            blocks = (derivatives.H_ff.exact, derivatives.H_uu.exact, derivatives.B, derivatives.K)
            f, u = model.control.free, model.state.free
            H_ff, H_uu, B, K = (
                _part(matrix, *where)
                for matrix, where in zip(blocks, [(f, f), (u, u), (u, f), (u, u)], strict=True)
            )
            both = (model.control, model.state)
            return cls(
                sparse.block_diag([H_ff, H_uu], format="csc"),
                np.concatenate([values.objective_by_f[f], values.objective_by_u[u]]),
                values.objective,
                sparse.hstack([B, K], format="csc"),
                -values.gradient.p[u],
                np.concatenate([nodes.lower[nodes.free] for nodes in both]),
                np.concatenate([nodes.upper[nodes.free] for nodes in both]),
                H_ff.shape[0],
                np.concatenate([nodes.lumped[nodes.free] for nodes in both]),
            )

    def objective(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x + self.constant)

    @property
    def weight(self) -> float:
        """The factor on the objective that makes the mass matrix of size one."""
        return 1 / float(self.lumped.mean())


class NonlinearPde:
    """The PDE's rows and the Lagrangian's Hessian at any x, for a PDE that is linear in f."""

    def __init__(self, model: Any, program: Program) -> None:
        self._model, self._program = model, program

    def _point(self, x: np.ndarray, adjoint: np.ndarray | float = 0.0) -> Any:
        model = self._model
        f, u, p = point = model.guess.scaled(0.0)
        f[model.control.free], u[model.state.free] = np.split(x, [self._program.controls])
        p[model.state.free] = adjoint
        return point

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._model.residual(self._point(x))[self._model.state.free])

    def jacobian(self, x: np.ndarray) -> sparse.csr_matrix:
        free, K = self._model.state.free, self._model.linearise(self._point(x)).K
        B = self._program.A[:, : self._program.controls]
        return sparse.hstack([B, _part(K, free, free)], format="csr")

    def hessian(self, x: np.ndarray, adjoint: np.ndarray) -> sparse.csr_matrix:
        free, H_uu = self._model.state.free, self._model.linearise(self._point(x, adjoint)).H_uu
        H_ff = self._program.P[: self._program.controls, : self._program.controls]
        return sparse.block_diag([H_ff, _part(H_uu.exact, free, free)], format="csr")


def _part(matrix: Any, rows: np.ndarray, columns: np.ndarray) -> sparse.csr_matrix:
    whole = sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
    if rows.all() and columns.all():
        return whole
    part = whole[rows][:, columns]
    part.eliminate_zeros()  # of cells without a control, which would fill a peer's factors
    return part

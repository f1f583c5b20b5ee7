"""GMRES with the factors of P_k and their true signs, for a Hessian with the PDE's curvature.

That curvature holds derivatives, so on short waves it is indefinite and outweighs the objective's.
The PDE hardly lets such waves move, but no definite preconditioner knows that. The signed product

    [ A   K^T            ]
    [ K   K A^-1 K^T - S ]

has the PDE's own rows on those waves, and so it is near to the matrix however wrong A is there.
"""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import EPSILON, Array, Scope, as_vec, log_stage, times, total
from ..._pde.failures import InnerFailure, Interrupted
from .minres import BackwardError, believed_error, is_usable

_RESTART, _MOST_ENTRIES = 80, 1e8  # of GMRES's basis. More saves restarts, which can stall
_LEAST_RESTART = 10


class _Shell:
    def __init__(self, product: Callable[[Array], Array]) -> None:
        self._product = product

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._product(x.array_r)


class Signed(Scope):
    """For the order ((f, u), p). `units` bring the unknowns to one size."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        inverses: Sequence[linalg.Inverse],
        units: Array,
        backward_error: BackwardError,
        stop_requested: Callable[[], str | None],
    ) -> None:
        super().__init__()
        self._matrix, self._units = matrix, units
        self._backward_error, self._stop_requested = backward_error, stop_requested
        self._layout, self._comm = matrix.getSizes()[0], matrix.comm.tompi4py()
        # The factor sqrt 2 of P_k's last inverse centres eigenvalues that do not occur here.
        signed = [inverses[0], linalg.Scaled(-np.sqrt(0.5), inverses[1])]
        self._pc = self.own(linalg.minres(matrix, signed)).getPC()
        context = _Shell(self._times)
        shell = self.own(PETSc.Mat().createPython(matrix.getSizes(), context, comm=matrix.comm))
        shell.setUp()
        self._ksp = self.own(PETSc.KSP().create(matrix.comm))
        self._ksp.setOperators(shell)
        self._ksp.setType(PETSc.KSP.Type.GMRES)
        self._ksp.setGMRESRestart(
            int(np.clip(_MOST_ENTRIES / self._layout[1], _LEAST_RESTART, _RESTART))
        )
        self._ksp.getPC().setType(PETSc.PC.Type.NONE)
        self.iterations = 0

    def _times(self, x: Array) -> Array:
        if signal := self._stop_requested():
            raise Interrupted(signal)
        return self._preconditioned(times(self._matrix, self._units * x))

    def _preconditioned(self, load: Array) -> Array:
        image, layout = np.zeros_like(load), self._layout
        with as_vec(load, layout, self._comm) as b, as_vec(image, layout, self._comm) as x:
            self._pc.apply(b, x)
        return image / self._units

    def solve(self, rhs: Array, rtol: float, patience: int, last_resort: bool) -> Array:
        """Until the true residual bears the preconditioned one out."""
        database = PETSc.Options()
        rtol, patience = database.getReal("ksp_rtol", rtol), database.getInt("ksp_max_it", patience)
        believed, solution, defect, self.iterations = believed_error(rtol), 0 * rhs, rhs, 0
        while self.iterations < patience:
            solution = solution + self._correction(defect, rtol, patience - self.iterations)
            if total(self._comm, ~np.isfinite(solution)):
                raise InnerFailure("GMRES broke down")
            defect = rhs - times(self._matrix, solution)
            error = self._backward_error(defect, solution, rhs)
            if error <= believed and self._ksp.getConvergedReason() > 0:
                return solution
            rtol = float(np.clip(believed / (error or 1.0), EPSILON, 0.3))
        if last_resort and self.iterations and is_usable(error):
            return solution
        raise InnerFailure(f"GMRES stopped after {self.iterations} iterations")

    def _correction(self, defect: Array, rtol: float, most: int) -> Array:
        image, layout = np.zeros_like(defect), self._layout
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=most)
        with (
            log_stage("linear solve"),
            as_vec(self._preconditioned(defect), layout, self._comm) as b,
            as_vec(image, layout, self._comm) as x,
        ):
            self._ksp.solve(b, x)
        self.iterations += max(self._ksp.getIterationNumber(), 1)
        return self._units * image

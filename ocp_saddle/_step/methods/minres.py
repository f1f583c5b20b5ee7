"""MINRES with P_k or P_D. It stops once the true residual bears out the preconditioned one."""

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import EPSILON, Array, as_vec, log_stage, times, total
from ..._pde.failures import InnerFailure, Interrupted
from ..._plan.routes import Budget, Solver
from ..system import StepSystem
from .method import WholeSystemMethod, believed_error

_Reason = PETSc.KSP.ConvergedReason


class Minres(WholeSystemMethod):
    def __init__(self, system: StepSystem) -> None:
        super().__init__(system)
        kind = "diagonal" if system.route.solver is Solver.DIAGONAL else "pk"
        with log_stage("preconditioner"):
            self._matrix = system.order.matrix()
            ksp = linalg.minres(self._matrix, system.inverses(), preconditioner=kind)
        self._ksp, self._layout = self.own(ksp), self._matrix.getSizes()[0]

    def _solve(self, rhs: Array, rtol: float, budget: Budget) -> Array:
        database, ksp, solution = PETSc.Options(), self._ksp, np.zeros_like(rhs)
        self._rhs, self._rtol = rhs, database.getReal("ksp_rtol", rtol)
        self._believed = believed_error(self._rtol)
        ksp.setTolerances(rtol=0.0, max_it=database.getInt("ksp_max_it", budget.iterations))
        ksp.setConvergenceTest(self._test)
        self._signal: str | None = None
        with (
            log_stage("linear solve"),
            as_vec(rhs, self._layout, ksp.comm) as b,
            as_vec(solution, self._layout, ksp.comm) as x,
        ):
            PETSc.KSP.solve(ksp, b, x)  # without linalg's check, as `_test` has its own
        self.iterations[-1], reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        if self._signal:
            raise Interrupted(self._signal)
        if reason == _Reason.CONVERGED_RTOL and self._error_was_believed:
            return solution
        # An exhausted Krylov space looks like a breakdown. Only the true residual can tell.
        ran_out = reason == _Reason.DIVERGED_MAX_IT
        if self._error(solution) <= (budget.usable_error if ran_out else self._believed):
            return solution
        ending = "stopped" if ran_out else "broke down"
        raise InnerFailure(f"MINRES {ending} after {self.iterations[-1]} iterations")

    def _error(self, solution: Array) -> float:
        if total(self._matrix.comm.tompi4py(), ~np.isfinite(solution)):
            return np.inf
        defect = self._rhs - times(self._matrix, solution)
        return self.system.backward_error(defect, solution, self._rhs)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._error_was_believed = False
        if iteration == 0:
            self._first_norm = norm or 1.0
        self._signal = self.system.context.stop_requested()
        if self._signal or not np.isfinite(norm):
            return int(_Reason.DIVERGED_BREAKDOWN)
        if (reduction := norm / self._first_norm) > self._rtol:
            return 0
        solution = np.empty_like(self._rhs)
        with as_vec(solution, self._layout, ksp.comm) as x:
            ksp.buildSolution(x)  # GMRES, for one, leaves its own vector alone until it restarts
        if (excess := self._error(solution) / self._believed) <= 1:
            self._error_was_believed = True
            return int(_Reason.CONVERGED_RTOL)
        self._rtol = reduction / max(excess, 2.0)
        return 0 if reduction > EPSILON else int(_Reason.DIVERGED_BREAKDOWN)

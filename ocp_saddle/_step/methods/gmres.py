"""GMRES on the whole system, for a preconditioner that is not definite."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import EPSILON, Array, log_stage, times, total
from ..._pde.failures import InnerFailure, Interrupted
from ..._pde.krylov import Krylov
from ..._plan.routes import Budget
from ...linalg._options import options
from ..system import StepSystem
from .method import WORST_BELIEVED, WholeSystemMethod, believed_error

_REPORTS = ("ksp_view", "ksp_monitor", "ksp_converged_reason")  # heeded without the prefix too


class Gmres(WholeSystemMethod):
    """For the order ((f, u), p). It is preconditioned from the left, in the system's units."""

    prefix: ClassVar[str]  # of its PETSc options
    defaults: ClassVar[dict[str, object]] = {}  # of those options
    worst_believed: ClassVar[float] = WORST_BELIEVED

    def __init__(self, system: StepSystem) -> None:
        super().__init__(system)
        with log_stage("preconditioner"):
            self._matrix = system.order.matrix()
            self._set_up()
        self._reports = {k: v for k, v in PETSc.Options().getAll().items() if k in _REPORTS}
        with options(self.defaults | self._reports, self.prefix):
            sizes, comm = self._matrix.getSizes()[0], self._matrix.comm
            self._gmres = self.own(Krylov(self._times, sizes, comm, self.prefix))

    @abstractmethod
    def _set_up(self) -> None:
        """Build the preconditioner."""

    @abstractmethod
    def _inverse(self, load: Array) -> Array:
        """Apply the preconditioner."""

    @abstractmethod
    def _view(self) -> None:
        """Print the preconditioner."""

    def _times(self, x: Array) -> Array:
        if signal := self.system.context.stop_requested():
            raise Interrupted(signal)
        return self._preconditioned(times(self._matrix, self.system.units * x))

    def _preconditioned(self, load: Array) -> Array:
        return self._inverse(load) / self.system.units

    def _solve(self, rhs: Array, rtol: float, budget: Budget) -> Array:
        """Until the true residual bears the preconditioned one out."""
        database, gmres = PETSc.Options(), self._gmres
        rtol = database.getReal("ksp_rtol", rtol)
        most = database.getInt("ksp_max_it", budget.iterations)
        believed = believed_error(rtol, self.worst_believed)
        solution, defect, error = 0 * rhs, rhs, np.inf
        while (left := most - self.iterations[-1]) > 0:
            with log_stage("linear solve"):
                solution += self.system.units * gmres.solve(
                    self._preconditioned(defect), rtol, left
                )
            self.iterations[-1] += max(gmres.iterations, 1)
            if "ksp_view" in self._reports:
                self._view()  # GMRES sees only the product of preconditioner and matrix
            if total(self._matrix.comm.tompi4py(), ~np.isfinite(solution)):
                raise InnerFailure("GMRES broke down")
            defect = rhs - times(self._matrix, solution)
            error = self.system.backward_error(defect, solution, rhs)
            if error <= believed and gmres.converged:
                return solution
            rtol = float(np.clip(believed / (error or 1.0), EPSILON, 0.3))
        if error <= budget.usable_error:
            return solution
        raise InnerFailure(f"GMRES stopped after {self.iterations[-1]} iterations")

"""What the peers with a hand-written adjoint share. They run on one rank."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from scipy import sparse

from ..measuring import Figures
from .optimisers import has_reached

ValueAndGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Assembler:
    """Compiles a form once, and assembles it at each call, into SciPy's matrix if it is one."""

    def __init__(self, form: Any) -> None:
        from ocp_saddle._discrete.compat.jit import compile_form

        self._form, self._rank, self._matrix = compile_form(form), len(form.arguments()), None

    def __call__(self) -> Any:
        from dolfinx import fem

        from ocp_saddle._discrete.compat.fem import assemble_matrix

        if self._rank == 0:
            return fem.assemble_scalar(self._form)
        if self._rank == 1:
            return fem.assemble_vector(self._form).array.copy()
        self._matrix = matrix = assemble_matrix(self._form, self._matrix)
        return sparse.csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())


class Cholesky:
    """By CHOLMOD, or else MUMPS. `update` keeps the ordering and the symbolic factorisation."""

    def __init__(self, matrix: sparse.csr_matrix) -> None:
        from petsc4py import PETSc

        self._matrix = PETSc.Mat().createAIJ(matrix.shape, csr=_triple(matrix))
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._solution, self._load = self._matrix.createVecs()
        self._factors = PETSc.PC().create()
        self._factors.setOperators(self._matrix)
        self._factors.setType("cholesky")
        has_cholmod = PETSc.Sys.hasExternalPackage("suitesparse")
        self._factors.setFactorSolverType("cholmod" if has_cholmod else "mumps")
        self._factors.setUp()

    def update(self, matrix: sparse.csr_matrix) -> None:
        self._matrix.setValuesCSR(*_triple(matrix))
        self._matrix.assemble()
        self._factors.setUp()

    def __call__(self, load: np.ndarray) -> np.ndarray:
        self._load.array[:] = load
        self._factors.apply(self._load, self._solution)
        return self._solution.array.copy()


def _triple(matrix: sparse.csr_matrix) -> tuple[np.ndarray, ...]:
    matrix.sort_indices()
    return matrix.indptr, matrix.indices, matrix.data


class Finished(Exception):
    """The peer has the objective, or its time is up."""


class Race:
    """Times a peer from here on, and ends it by `Finished`. A stopped peer keeps its best value."""

    def __init__(self, reference: float, limit: float) -> None:
        self.reference, self._limit, self._began = reference, limit, time.perf_counter()
        self._best, self._evaluations = np.inf, 0

    def record(self, objective: float) -> None:
        self._best, self._evaluations = min(self._best, objective), self._evaluations + 1
        if has_reached(objective, self.reference):
            raise Finished
        self.check_time()

    def check_time(self) -> None:
        if self._seconds > self._limit:
            raise Finished

    @property
    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def figures(self, work: str = "") -> Figures:
        return {
            "seconds": self._seconds,
            "stopped": self._seconds > self._limit,
            "objective": self._best,
            "work": f"{self._evaluations} evaluations{work}",
        }


def lbfgsb(
    race: Race, function: ValueAndGradient, unit: np.ndarray, bounds: tuple[float, ...] = ()
) -> None:
    """From zero, in the variables x / unit, whose Euclidean metric should be the natural one."""

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(unit * z)
        race.record(value)
        return value, unit * gradient

    try:
        scipy.optimize.minimize(
            scaled,
            np.zeros(len(unit)),
            method="L-BFGS-B",
            jac=True,
            bounds=scipy.optimize.Bounds(*(bound / unit for bound in bounds)) if bounds else None,
            options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        )
    except Finished:
        return

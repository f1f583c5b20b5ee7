"""Solves with the linearised PDE alone: for the first state, and to measure the scales."""

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    Array,
    Scope,
    add_diagonal,
    as_vec,
    diagonal_of,
    is_symmetric,
    log_stage,
    map_entries,
    row_sums,
    times,
    total,
)
from .._base.fields import Nodes
from .._plan.limits import is_factorisable
from .failures import InnerFailure, numerical_failures
from .on_arrays import applied_to
from .spatial import Quality
from .sweeps import Sweep, pde_inverse

# Of the diagonal. It makes a singular K invertible, and hides eigenvalues that are smaller still.
_SHIFT = 1e-13
# GMRES iterations. More are spent on a multigrid that fails; fewer factorise one that is just slow.
_PATIENCE = 40
_FACTORISED_PATIENCE = 3  # the same after a factorisation, where they only refine


class PdeSolver(Scope):
    """GMRES with multigrid on the true residual. Where that fails, K is factorised."""

    def __init__(self, K: PETSc.Mat, state: Nodes, factorise: bool = False) -> None:
        """K is copied. Its Dirichlet rows and columns must be zero."""
        super().__init__()
        self._state, self._symmetric = state, is_symmetric(K)
        with Scope() as scope:
            sizes = row_sums(scope.own(map_entries(np.abs, K)))
        self.row_sizes = sizes = np.where(sizes > 0, sizes, state.typical(sizes) or 1.0)
        self._sign = np.copysign(1.0, total(state.comm, np.sign(diagonal_of(K))))
        self._matrix = self.own(K.copy())
        self._matrix.scale(self._sign)
        add_diagonal(self._matrix, sizes * np.where(self._state.free, _SHIFT, 1.0))
        self._weights = 1 / sizes
        self._inverse: linalg.Inverse | None = None
        self.factorised = factorise and self._factorisable

    @property
    def _factorisable(self) -> bool:
        return is_factorisable(self._state)

    def solve(self, load: Array, rtol: float, *, transpose: bool = False) -> Array:
        """K^-1 load, or K^-T load: to `rtol`, or else as well as can be had."""
        load = self._sign * load * self._state.free
        size = self._state.typical(load * self._weights)
        if not 0 < size < np.inf:
            return np.zeros_like(load)
        solution, converged = self._attempt(load / size, rtol, transpose)
        if not converged and not self.factorised and self._factorisable:
            self.factorised, self._inverse = True, None
            solution, _ = self._attempt(load / size, rtol, transpose)
        return size * solution

    def solve_directly(self, load: Array, rtol: float, *, transpose: bool = False) -> Array:
        """The same, for many solves: factors of the whole of K need no GMRES around them."""
        self._inverse = self._inverse or self._make_inverse()
        if not (self._inverse.is_exact if isinstance(self._inverse, Sweep) else self.factorised):
            return self.solve(load, rtol, transpose=transpose)
        state = self._state
        load = self._sign * load * state.free
        return applied_to(self._inverse, load, state.layout.sizes, state.comm, transpose)

    def _make_inverse(self) -> linalg.Inverse:
        with log_stage("preconditioner"):
            quality = Quality(self.factorised, squared=False, symmetric=self._symmetric)
            inverse = pde_inverse(self._matrix, self._state, quality)
            self.own(inverse).set_up("pde_")
        return inverse

    def _attempt(self, load: Array, rtol: float, transpose: bool) -> tuple[Array, bool]:
        try:
            with numerical_failures():
                return self._gmres(load, rtol, transpose)
        except InnerFailure:
            return np.zeros_like(load), False

    def _gmres(self, load: Array, rtol: float, transpose: bool) -> tuple[Array, bool]:
        """On W K Q W^-1, with Q the inverse and W weights that give all rows one size."""
        comm, layout = self._matrix.comm, self._matrix.getSizes()[0]
        self._inverse = self._inverse or self._make_inverse()
        system = _Preconditioned(self._matrix, self._inverse, self._weights, transpose)
        solution = np.zeros_like(load)
        with Scope() as scope, log_stage("linear solve"):
            shell = scope.own(PETSc.Mat().createPython((layout, layout), system, comm=comm))
            shell.setUp()
            ksp = scope.own(PETSc.KSP().create(comm))
            ksp.setOperators(shell)
            ksp.setType(PETSc.KSP.Type.GMRES)
            ksp.getPC().setType(PETSc.PC.Type.NONE)
            exact = self.factorised and self._state.steps == 1  # steps share their factors
            ksp.setTolerances(rtol=rtol, max_it=_FACTORISED_PATIENCE if exact else _PATIENCE)
            b = scope.enter_context(as_vec(load * self._weights, layout, comm))
            ksp.solve(b, scope.enter_context(as_vec(solution, layout, comm)))
            converged = ksp.getConvergedReason() > 0
            solution = system.precondition(solution)
        finite = total(self._state.comm, ~np.isfinite(solution)) == 0
        return (solution, converged) if finite else (np.zeros_like(load), False)


class _Preconditioned:
    """The context of a shell matrix."""

    def __init__(
        self, matrix: PETSc.Mat, inverse: linalg.Inverse, weights: Array, transpose: bool
    ) -> None:
        self._matrix, self._weights, self._transpose = matrix, weights, transpose
        self._apply = inverse.apply_transpose if transpose else inverse.apply

    def precondition(self, weighted: Array) -> Array:
        comm, layout = self._matrix.comm, self._matrix.getSizes()[0]
        result = np.zeros_like(weighted)
        with as_vec(weighted / self._weights, layout, comm) as b, as_vec(result, layout, comm) as x:
            self._apply(b, x)
        return result

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = times(self._matrix, self.precondition(x.array_r), transpose=self._transpose)
        y.array_w[:] = self._weights * image

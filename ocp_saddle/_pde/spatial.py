"""A fixed approximate inverse of the PDE operator at one step, chosen by its anatomy."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, add_diagonal, diagonal_of, is_symmetric, ratio, scale, times
from .._base.fields import Nodes
from .._plan.limits import factorises_system, needs_dense_kernels
from ..linalg._levels import Coarsening, Cycle
from .factors import CHOLMOD, UMFPACK, Factors, quick_packages
from .field_sweep import system_inverse
from .on_arrays import OnArrays, applied_to


class Quality(NamedTuple):
    factorise: bool = False
    cycles: int = 1
    sweeps: int = 1
    squared: bool = True  # the inverse is applied twice in a row, and not inside GMRES
    symmetric: bool | None = None  # whether the matrix is, if that is known
    unit: float = 1.0  # the factor by which K has been scaled
    swept: bool = False  # `state` is one of several steps, which the inverse serves in turn


def spatial_inverse(matrix: PETSc.Mat, state: Nodes, quality: Quality) -> linalg.Inverse:
    """`matrix` is K, or K + N, with a diagonal at the fixed nodes. It must outlive the inverse."""
    if state.anatomy is not None and state.anatomy.any_tied:
        return _Tied(matrix, state, quality._replace(symmetric=None))
    return _untied_inverse(matrix, state, quality)


def _untied_inverse(matrix: PETSc.Mat, state: Nodes, quality: Quality) -> linalg.Inverse:
    symmetric = is_symmetric(matrix) if quality.symmetric is None else quality.symmetric
    if quality.factorise or factorises_system(state):
        # K alone may be so indefinite that it needs more pivoting than symmetric factors have.
        pivoting = linalg.LU(matrix) if quality.factorise and not quality.squared else None
        return Factors(matrix, symmetric, _packages(state, quality), pivoting)
    if state.anatomy is not None and not state.anatomy.is_scalar:
        return system_inverse(matrix, state, quality.squared)
    cycles, sweeps, dimension = quality.cycles, quality.sweeps, state.dimension
    has_all_nodes = matrix.getSize()[0] == state.layout.parts[0].sizes[1]
    if symmetric and cycles == 1 and has_all_nodes:
        # In X^T W X, W is mass-like and so feels no rough error of X: X need not smooth last.
        after = 0 if quality.squared and state.steps == 1 else sweeps
        return Cycle(matrix, coarsening_of(state), quality.unit, (sweeps, after))
    return linalg.AMG(matrix, cycles, sweeps, dimension=dimension, symmetric=symmetric)


def coarsening_of(state: Nodes) -> Coarsening:
    """The one that all solves with a scalar K share."""
    if Coarsening not in state.shared:
        state.shared[Coarsening] = state.scope.own(Coarsening(state.dimension))
    coarsening: Coarsening = state.shared[Coarsening]
    return coarsening


def _packages(state: Nodes, quality: Quality) -> list[str]:
    """What is tried before MUMPS."""
    anatomy, size = state.anatomy, state.layout.parts[0].sizes[1]
    if anatomy is None or anatomy.is_scalar:
        return quick_packages(state.dimension, size, quality.swept or state.steps > 1)
    definite = [] if anatomy.pressure.any() else [CHOLMOD]
    # A system's fronts are those of a scalar field with this many times the unknowns.
    is_large = needs_dense_kernels(state.dimension, sum(anatomy.widths) * size)
    return definite if is_large or quality.squared else [*definite, UMFPACK]


class _Tied(OnArrays):
    """Rows of controlled Dirichlet nodes are diagonal. They go first, and the usual K is left."""

    def __init__(self, matrix: PETSc.Mat, state: Nodes, quality: Quality) -> None:
        super().__init__()
        assert state.anatomy is not None
        self._matrix, tied, diagonal = matrix, state.anatomy.tied, diagonal_of(matrix)
        self._tied, self._on_tied = tied, np.sign(diagonal) * ratio(tied, np.abs(diagonal))
        core = add_diagonal(scale(self.scope.own(matrix.copy()), ~tied, ~tied), diagonal * tied)
        self.children[""] = _untied_inverse(core, state, quality)

    def solve(self, load: Array, transpose: bool) -> Array:
        matrix, inner = self._matrix, ~self._tied
        rest = load if transpose else load - times(matrix, self._on_tied * load)
        x = applied_to(
            self.children[""], rest * inner, matrix.getSizes()[0], matrix.comm, transpose
        )
        x *= inner
        return x + self._on_tied * (load - times(matrix, x, transpose=True) if transpose else load)

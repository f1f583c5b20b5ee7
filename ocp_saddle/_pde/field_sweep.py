"""Multigrid for an operator of several components: Gauss-Seidel sweeps over its fields, with one
cycle for each, and a polynomial that combines the sweeps."""

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    Array,
    Scope,
    diagonal_of,
    filtered,
    index_set,
    is_symmetric,
    structure_of,
    times,
)
from .._base.anatomy import DISPLACEMENT, PRESSURE
from .._base.explicit import block_at
from .._base.fields import Nodes
from .._base.stacked import tiles_of
from .on_arrays import OnArrays, applied_to
from .polynomial import Polynomial
from .pressure import PressureInverse, Saddle
from .solids import solid_cycle

# The error that the polynomial leaves, if it is applied twice in a row, and inside GMRES. Less
# costs sweeps, and more costs iterations of the method outside.
_SQUARED_ACCURACY, _PLAIN_ACCURACY = 1e-2, 0.2


def system_inverse(matrix: PETSc.Mat, state: Nodes, squared: bool) -> linalg.Inverse:
    """A fixed linear operator with its exact transpose. If `squared`, it is applied twice in a
    row, and so must be accurate in L2; otherwise it preconditions GMRES."""
    anatomy = state.anatomy
    assert anatomy is not None
    fields = [anatomy.field == j for j in range(len(anatomy.kinds))]
    accuracy = _SQUARED_ACCURACY if squared else _PLAIN_ACCURACY
    return Polynomial(matrix, FieldSweep(matrix, state), anatomy.lumped, fields, accuracy)


class FieldSweep(OnArrays):
    """Block lower triangular, with the pressures last."""

    def __init__(self, matrix: PETSc.Mat, state: Nodes) -> None:
        super().__init__()
        assert state.anatomy is not None
        self._matrix, self._state, self._anatomy = matrix, state, state.anatomy
        kinds, field = self._anatomy.kinds, self._anatomy.field
        self._order = sorted(range(len(kinds)), key=lambda j: kinds[j] == PRESSURE)
        self._entries = [np.flatnonzero(field == j) for j in range(len(kinds))]
        self._sizes = [(len(own), state.comm.allreduce(len(own))) for own in self._entries]
        self._below = {
            (j, i): self.scope.own(self._block(matrix, j, i))
            for place, j in enumerate(self._order)
            for i in self._order[:place]
        }
        for j in self._order:
            invert = self._pressure_inverse if kinds[j] == PRESSURE else self._cycle
            self.children[f"field{j}"] = invert(j)

    def _block(self, matrix: PETSc.Mat, j: int, i: int) -> PETSc.Mat:
        """A new matrix, of field j's rows and field i's columns."""
        with Scope() as scope:
            rows, columns = (scope.own(index_set(self._anatomy.field == k, matrix)) for k in (j, i))
            return matrix.createSubMatrix(rows, columns)

    def _cycle(self, j: int) -> linalg.Inverse:
        """Only a displacement needs the ties between its components."""
        width = self._anatomy.widths[j]
        with Scope() as scope:
            block = scope.own(self._block(self._matrix, j, j))
            if self._anatomy.kinds[j] == DISPLACEMENT:
                modes = self._anatomy.modes[:, self._entries[j]]
                own = self._state.comm.allreduce(np.count_nonzero(modes, axis=1)) > 0
                return solid_cycle(block, modes[own], width)
            apart = self.scope.own(filtered(block, lambda i, k, _: (i - k) % width == 0))
        dimension = self._state.dimension
        return linalg.AMG(apart, 1, 1, dimension=dimension, symmetric=is_symmetric(apart))

    def _pressure_inverse(self, j: int) -> linalg.Inverse:
        i, mass, own = self._anatomy.partners[j], self._state.mass, self.scope.own
        assert i is not None
        with Scope() as scope:
            if structure_of(mass) is not None:
                mass = scope.own(block_at(tiles_of(mass), 0))
            blocks = Saddle(
                own(self._block(self._matrix, i, j)),
                self._below[j, i],
                own(self._block(self._matrix, j, j)),
                own(self._block(mass, j, j)),
                self._anatomy.jacobi_intervals[j],
                np.abs(diagonal_of(self._matrix))[self._entries[i]],
                self._anatomy.lumped[self._entries[i]],
            )
        return PressureInverse(blocks, lambda load: self._invert(i, load, False), self._state)

    def _invert(self, j: int, load: Array, transpose: bool) -> Array:
        inverse = self.children[f"field{j}"]
        return applied_to(inverse, load, self._sizes[j], self._matrix.comm, transpose)

    def solve(self, load: Array, transpose: bool) -> Array:
        x = np.empty_like(load)
        solved: dict[int, Array] = {}
        for j in reversed(self._order) if transpose else self._order:
            rest = load[self._entries[j]]
            for i, known in solved.items():
                block = self._below[(i, j) if transpose else (j, i)]
                rest -= times(block, known, transpose=transpose)
            x[self._entries[j]] = solved[j] = self._invert(j, rest, transpose)
        return x

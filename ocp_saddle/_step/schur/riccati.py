"""The discrete Riccati equation L y + W y^2 = V, solved roughly for y > 0.

W and V are positive diagonals. L has zero row sums, and no positive entry off its diagonal.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import (
    Array,
    Scope,
    add_diagonal,
    diagonal_of,
    ratio,
    structure_of,
    times,
    total,
)
from ..._base.explicit import block_at
from ..._base.fields import Nodes
from ..._base.stacked import tiles_of
from ..._pde.on_arrays import applied
from ..._pde.spatial import coarsening_of
from ...linalg._levels import Cycle

# Jacobi sweeps. These cost about half a MINRES iteration; more follow an edge that moved further.
_SWEEPS = 8
# The typical share of a row's terms that may fail to cancel. Less sets up multigrid more often,
# and more keeps a y that is stale far from the edges.
_STALE = 0.3
# On fine meshes a fresh start leaves a defect above _STALE. A y then serves until its defect has
# grown by this factor.
_DECAY = 1.25


class Root(NamedTuple):
    y: Array
    fresh_defect: float  # what the last fresh start left


class Riccati:
    def __init__(self, L: PETSc.Mat, W: Array, V: Array, nodes: Nodes) -> None:
        self._L, self._W, self._V, self._nodes = L, W, V, nodes
        self._L_diagonal = diagonal_of(L)

    def solve(self, guess: Root | None) -> Root:
        """Sweeps mend a guess near the edges. Only one that is wrong far away needs multigrid."""
        if guess is not None:
            y = self._swept(guess.y)
            if self._defect(y) < max(_STALE, _DECAY * guess.fresh_defect):
                return guess._replace(y=y)
        y = self._swept(self._picard_step(self._swept(self._even_guess())))
        return Root(y, self._defect(y))

    def _even_guess(self) -> Array:
        """The y for which W y is spread evenly, and the equations hold in their sum."""
        mass = self._nodes.mass_diagonal
        return np.sqrt(self._nodes.mean(self._W * self._V / mass**2)) * mass / self._W

    def _swept(self, y: Array) -> Array:
        """Each node solves its own quadratic equation, which keeps y positive."""
        half = self._L_diagonal / 2
        half_squared, work = half**2, np.empty_like(y)
        for _ in range(_SWEEPS):
            # y = load / (half + sqrt(half^2 + W load)), in place, as new arrays cost as much again.
            load = times(self._L, y)
            np.subtract(np.multiply(self._L_diagonal, y, out=work), load, out=load)
            np.add(np.maximum(load, 0.0, out=load), self._V, out=load)
            np.add(np.multiply(self._W, load, out=work), half_squared, out=work)
            y = np.divide(load, np.add(np.sqrt(work, out=work), half, out=work), out=load)
        return y

    def _defect(self, y: Array) -> float:
        flux, square = times(self._L, y), self._W * y**2
        return self._nodes.typical(ratio(flux + square - self._V, np.abs(flux) + square + self._V))

    def _picard_step(self, y: Array) -> Array:
        """One cycle for (L + W y) z = V. As z errs by the inverse of y's factor, take the mean."""
        N = self._W * y
        with Scope() as scope:
            matrix = add_diagonal(scope.own(self._L.copy()), N)
            z = self._cycle(matrix, self._V) if structure_of(matrix) is None else self._each(matrix)
        # The exact z is above one Jacobi sweep from zero; a cycle's may even be negative.
        return np.sqrt(y) * np.sqrt(np.fmax(z, self._V / (self._L_diagonal + N)))

    def _cycle(self, matrix: PETSc.Mat, load: Array) -> Array:
        with Scope() as scope:
            coarsening = scope.own(coarsening_of(self._nodes).borrowed())  # L need not be K
            cycle = scope.own(Cycle(matrix, coarsening, 1.0, (1, 1)))
            cycle.set_up("matching_")
            return applied(cycle, load, matrix)

    def _each(self, matrix: PETSc.Mat) -> Array:
        """Step by step. One whose load is that of the step before has about its solution too."""
        layout, z = self._nodes.layout, np.zeros_like(self._V)
        loads, steps = layout.by_step(self._V, 0), layout.by_step(z, 0)
        weights, solved = layout.by_step(self._W, 0), 0
        for n, load in enumerate(loads):
            pairs = ((load, loads[solved]), (weights[n], weights[solved]))
            if n and not total(self._nodes.comm, [np.any(abs(a - b) > b / 2) for a, b in pairs]):
                steps[n] = steps[solved]
                continue
            with Scope() as scope:
                steps[n], solved = self._cycle(scope.own(block_at(tiles_of(matrix), n)), load), n
        return z

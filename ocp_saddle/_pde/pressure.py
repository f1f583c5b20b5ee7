"""The Schur complement of a pressure, S = C + B A^-1 B^T, from the blocks [[A, B^T], [B, -C]].

As with Cahouet and Chabard, its inverse is a sum. On short waves S is a mass matrix over the
viscosity. On long ones it is Darcy's operator, whose permeability is the flow that a unit force
drives. That is 1 / N where N is large, and Poiseuille's profile in a narrow channel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import (
    Array,
    Scope,
    add,
    add_diagonal,
    diagonal_of,
    dot,
    map_entries,
    ratio,
    scale,
    times,
    total,
)
from .._base.fields import Nodes
from ..linalg._solvers import steps_for_error
from .on_arrays import OnArrays, applied

# Chebyshev's error for the mass matrix: three steps on simplices. Less saves hardly an iteration.
_MASS_ERROR = 0.12


class Saddle(NamedTuple):
    """The blocks of a pressure and its partner."""

    gradient: PETSc.Mat
    divergence: PETSc.Mat
    own: PETSc.Mat  # -C
    mass: PETSc.Mat  # of the pressure
    interval: tuple[float, float]  # of the eigenvalues of diag(mass)^-1 mass
    partner_diagonal: Array
    partner_lumped: Array


class PressureInverse(OnArrays):
    """The inverse of -S. `partner` applies an approximate A^-1, from `set_up` on."""

    def __init__(self, blocks: Saddle, partner: Callable[[Array], Array], state: Nodes) -> None:
        super().__init__()
        self._blocks, self._partner, self._state = blocks, partner, state
        self._comm = state.comm

    def set_up(self, prefix: str) -> None:
        if self.children:
            return
        blocks = self._blocks
        with Scope() as scope:
            squares = scope.own(map_entries(np.square, blocks.divergence))
            on_shortest_waves = times(squares, 1 / blocks.partner_diagonal)
        self._coupled = coupled = on_shortest_waves > 0
        own = diagonal_of(blocks.own)
        self._on_fixed = np.sign(own) * ratio(~coupled, np.abs(own))
        root = np.sqrt(ratio(on_shortest_waves, diagonal_of(blocks.mass)))
        viscous = self._with_own_block(scale(self.scope.own(blocks.mass.copy()), root, root))
        darcy = self._with_own_block(self._darcy())
        self.children["mass"] = linalg.Chebyshev(
            viscous, *steps_for_error(blocks.interval, _MASS_ERROR)
        )
        self.children["darcy"] = linalg.AMG(darcy, 1, 1, dimension=self._state.dimension)
        super().set_up(prefix)
        # Where one node fixes the level, a constant on all others costs next to nothing.
        force = times(blocks.gradient, coupled)
        energy = dot(self._comm, force, self._partner(force))
        energy -= dot(self._comm, 1.0 * coupled, times(blocks.own, coupled))
        self._on_level = 1 / energy if energy > 0 else 0.0

    def _darcy(self) -> PETSc.Mat:
        blocks = self._blocks
        lumped = blocks.partner_lumped
        mobility = np.fmax(self._partner(lumped) / lumped, 1 / blocks.partner_diagonal)
        with Scope() as scope:
            flow = scale(scope.own(blocks.divergence.transpose(PETSc.Mat())), mobility, None)
            return self.scope.own(blocks.divergence.matMult(flow))

    def _with_own_block(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Plus C, and the identity at fixed nodes."""
        own = self._blocks.own
        return add_diagonal(
            add(matrix, -1.0, own), 2 * np.maximum(diagonal_of(own), 0) * ~self._coupled
        )

    def solve(self, load: Array, transpose: bool) -> Array:
        inner = load * self._coupled
        x = sum(applied(part, inner, self._blocks.own) for part in self.children.values())
        x += self._on_level * total(self._comm, inner)
        return self._on_fixed * load - self._coupled * x

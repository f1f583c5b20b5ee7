"""The discrete unknowns, as arrays of each rank's own nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .algebra import (
    Array,
    Scope,
    diagonal_of,
    dot,
    map_entries,
    ratio,
    root_mean_square,
    row_sums,
    times,
    total,
)

# A node with less than this share of the others' mass has none but rounding, which comes squared.
# A larger share would take the finest nodes of a graded mesh for empty.
MASSLESS = 1e-24


class Fields(NamedTuple):
    """One array each for control, state and adjoint, or for the equations that belong to them."""

    f: Array
    u: Array
    p: Array

    def plus(self, other: "Fields", factor: float = 1.0) -> "Fields":
        return Fields(*(mine + factor * theirs for mine, theirs in zip(self, other, strict=True)))

    def scaled(self, factor: float) -> "Fields":
        return Fields(*(factor * part for part in self))


class ActiveSet(NamedTuple):
    """+1 at nodes held at their upper bound, -1 at their lower bound, else 0."""

    f: Array
    u: Array


class Evaluation(NamedTuple):
    """The problem at one point."""

    objective: float
    gradient: Fields  # of the Lagrangian; its last part is the residual of the PDE
    objective_by_f: Array
    objective_by_u: Array


@dataclass
class Nodes:
    """The nodes of the state or the control."""

    scope: Scope
    comm: MPI.Comm
    mass: PETSc.Mat
    dimension: int  # of the cells or facets on which the unknown lives
    jacobi_interval: tuple[float, float]  # holds the eigenvalues of diag(mass)^-1 mass
    free: Array  # false at Dirichlet nodes, and at control nodes that no form touches
    lower: Array
    upper: Array
    wave: Array  # a smooth function of size one, for probing the operators

    @cached_property
    def count(self) -> int:
        return int(total(self.comm, self.free))

    @cached_property
    def bounded(self) -> bool:
        return total(self.comm, np.isfinite(self.lower) | np.isfinite(self.upper)) > 0

    @cached_property
    def volume(self) -> float:
        return total(self.comm, row_sums(self.mass))

    @cached_property
    def mass_diagonal(self) -> Array:
        """The diagonal of the mass matrix, with its mean at nodes that have no mass."""
        diagonal = diagonal_of(self.mass)
        mean = total(self.comm, diagonal) / total(self.comm, diagonal > 0)
        return np.where(diagonal > MASSLESS * mean, diagonal, mean)

    @cached_property
    def lumped(self) -> Array:
        """The lumped mass: the diagonal, scaled to sum to the volume.

        Row sums would vanish at the vertices of P2.
        """
        return self.mass_diagonal * (self.volume / total(self.comm, diagonal_of(self.mass)))

    @cached_property
    def spacing_squared(self) -> Array:
        """About diag(mass) / diag(stiffness): one over the squared wave number of a node."""
        if self.dimension == 0:
            return np.ones_like(self.mass_diagonal)
        return self.mass_diagonal ** (2 / self.dimension) / self.dimension**2

    @cached_property
    def _mass_squared(self) -> PETSc.Mat:
        return self.scope.own(map_entries(np.square, self.mass))

    @cached_property
    def overlap(self) -> Array:
        """diag(M diag(M)^-1 M) / diag(M), which would be one if M were diagonal."""
        sums = times(self._mass_squared, 1 / self.mass_diagonal)
        return np.maximum(sums / self.mass_diagonal, 1.0)

    def smoothed(self, values: Array) -> Array:
        """A mean over each node and its neighbours."""
        weights = 1 / self.mass_diagonal
        return times(self._mass_squared, values * weights) * weights / self.overlap

    def clip(self, values: Array) -> Array:
        return np.clip(values, self.lower, self.upper)

    def bound_at(self, active: Array, elsewhere: Array) -> Array:
        return np.where(active > 0, self.upper, np.where(active < 0, self.lower, elsewhere))

    def norm(self, values: Array) -> float:
        """The lumped L2 norm, over the free nodes."""
        return float(np.sqrt(dot(self.comm, values * self._free_mass, values)))

    def dual_norm(self, loads: Array) -> float:
        """The same for an assembled vector."""
        return float(np.sqrt(dot(self.comm, loads * self._free_inverse_mass, loads)))

    def variation(self, values: Array) -> float:
        """The norm of what is left once the mean is taken away."""
        return self.norm(values - self.mean(values))

    def typical(self, values: Array) -> float:
        return root_mean_square(self.comm, values, self.free)

    def mean(self, values: Array) -> float:
        return dot(self.comm, values, self._free_mass) / max(
            self._free_volume, np.finfo(float).tiny
        )

    @cached_property
    def _free_mass(self) -> Array:
        return self.lumped * self.free

    @cached_property
    def _free_inverse_mass(self) -> Array:
        return ratio(self.free, self.lumped)

    @cached_property
    def _free_volume(self) -> float:
        return total(self.comm, self._free_mass)

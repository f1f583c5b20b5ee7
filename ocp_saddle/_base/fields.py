"""The discrete unknowns, as arrays of each rank's own nodes."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .algebra import (
    Array,
    Scope,
    dot,
    largest,
    map_entries,
    ratio,
    root_mean_square,
    summed,
    times,
    total,
)
from .anatomy import Anatomy
from .layout import Layout
from .memory import available_memory
from .modes import Floating

NO_BOUND = 1e19  # a distance from which a bound stands for none, as 1e20 does in other optimisers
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
    """All entries of the state or of the controls, at all steps, in the solver's units."""

    scope: Scope
    comm: MPI.Comm
    layout: Layout
    mass: PETSc.Mat
    mass_diagonal: Array  # with its mean at nodes that have no mass
    lumped: Array  # that, scaled to sum to the volume. Row sums would vanish at P2's vertices
    volume: float
    spacings: tuple[Array, ...]  # for one step of each part: see `spacing_squared`
    free: Array  # false at Dirichlet nodes, and at control nodes that no form touches
    lower: Array
    upper: Array
    wave: Array  # a smooth function of size one, for probing the operators
    field: Array | None = None  # the number of each entry's field, if there are several
    coupled: bool = False  # the objective may tie entries together as no mass matrix does
    sensors: bool = False  # the objective reads them at points
    anatomy: Anatomy | None = None  # of a state that is more than one plain scalar field
    floating: Floating | None = None  # of a state whose K is singular
    # What the solvers on these nodes share, by its class. `scope` owns it.
    shared: dict[type, Any] = dataclasses.field(default_factory=dict)

    @property
    def dimension(self) -> int:
        """Of the cells or facets on which the first unknown lives."""
        return self.layout.parts[0].dimension

    @property
    def steps(self) -> int:
        return max(part.steps for part in self.layout.parts)

    @property
    def jacobi_interval(self) -> tuple[float, float]:
        """It holds the eigenvalues of diag(mass)^-1 mass."""
        lows, highs = zip(*(part.jacobi_interval for part in self.layout.parts), strict=True)
        return min(lows), max(highs)

    @cached_property
    def count(self) -> int:
        return int(total(self.comm, self.free))

    @cached_property
    def memory(self) -> float:
        """The bytes that the ranks may use. Read once, so that all choices of a run agree."""
        return available_memory(self.comm)

    @cached_property
    def bounded(self) -> bool:
        return total(self.comm, np.isfinite(self.lower) | np.isfinite(self.upper)) > 0

    @cached_property
    def field_count(self) -> int:
        return 1 if self.field is None else int(largest(self.comm, self.field)) + 1

    def by_field(self, values: Array) -> Array:
        """The sum over each field."""
        if self.field is None:
            return np.array([total(self.comm, values)])
        sums = np.bincount(self.field, values, minlength=self.field_count).astype(float)
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def spread(self, by_field: Array) -> Array:
        """For each entry the value of its field, or what broadcasts as that."""
        return by_field if self.field is None else by_field[self.field]

    def row_sums(self, matrix: PETSc.Mat) -> Array:
        """A twin has those of its positive part, as the two would cancel."""
        ones = np.ones(len(self.free))
        for _, twin in self.layout.twins:
            ones[twin] = 0.0
        sums = times(matrix, ones)
        for positive, twin in self.layout.twins:
            sums[twin] = sums[positive]
        return sums

    @cached_property
    def spacing_squared(self) -> Array:
        """About diag(mass) / diag(stiffness): one over the squared wave number of a node."""
        parts = zip(self.spacings, self.layout.parts, strict=True)
        return np.concatenate([np.tile(spacing, part.steps) for spacing, part in parts])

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
        """The norm of what is left once all is taken away that a singular PDE may not see."""
        if self.floating is not None and self.steps > 1:
            return self.norm(self.floating.modes.from_values(values, self.steps))
        if self.anatomy is None:
            return self.norm(values - self.mean(values))
        rest, modes = values.copy(), self.anatomy.modes
        if len(modes) and self.steps == 1:
            on_field, mass = self.layout.by_step(rest, 0)[0], self._free_mass[: modes.shape[1]]
            gram, loads = (summed(self.comm, (modes * mass) @ x.T) for x in (modes, on_field))
            on_field -= np.linalg.lstsq(gram, loads, rcond=None)[0] @ modes
        return self.norm(rest)

    def typical(self, values: Array) -> float:
        return root_mean_square(self.comm, values, self.free)

    def worst_typical(self, values: Array) -> float:
        """That of the field where it is largest, so that a large field cannot hide a small one."""
        if self.field is None:
            return self.typical(values)
        squares = self.by_field(np.where(self.free, values, 0.0) ** 2)
        return float(np.sqrt(np.max(squares / np.maximum(self.by_field(self.free), 1))))

    def mean(self, values: Array) -> float:
        """The values of constraints do not count."""
        return dot(self.comm, values, self._counted_mass) / max(
            self._counted_volume, np.finfo(float).tiny
        )

    @cached_property
    def _free_mass(self) -> Array:
        return self.lumped * self.free

    @cached_property
    def _counted_mass(self) -> Array:
        if self.anatomy is None or len(self.layout.parts) == 1:
            return self._free_mass
        return self._free_mass * ~self.border

    @cached_property
    def _free_inverse_mass(self) -> Array:
        return ratio(self.free, self.lumped)

    @cached_property
    def _counted_volume(self) -> float:
        return total(self.comm, self._counted_mass)

    def at_each_step(self, values: Array) -> Array:
        """The state's entries from those of its field at one step. Constraints get zero."""
        result = np.zeros(len(self.free), dtype=values.dtype)
        self.layout.by_step(result, 0)[:] = values
        return result

    @cached_property
    def border(self) -> Array:
        """The state's entries that are values of constraints."""
        return ~self.at_each_step(np.ones(self.layout.parts[0].sizes[0], dtype=bool))

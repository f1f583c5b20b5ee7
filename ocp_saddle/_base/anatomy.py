"""What was found out about the PDE at one step, for the choice of its approximate inverse."""

from dataclasses import dataclass

import numpy as np

from .algebra import Array

SCALAR, VECTOR, DISPLACEMENT, VELOCITY, PRESSURE = (
    "scalar",
    "vector",
    "displacement",
    "velocity",
    "pressure",
)


@dataclass(frozen=True)
class Anatomy:
    """Arrays have this rank's own entries of the state at one step. The components of a vector
    field follow one another at each node.

    In the solver's units, K has a positive diagonal except on pressures. These are all fields that
    act as constraints on a partner, and K's two blocks between the two have the same sign.
    """

    kinds: tuple[str, ...]  # of each field
    partners: tuple[int | None, ...]  # of each pressure
    widths: tuple[int, ...]  # the number of components of each field
    degrees: tuple[int, ...]
    jacobi_intervals: tuple[tuple[float, float], ...]  # of diag(mass)^-1 mass, for each field
    field: Array
    component: Array  # numbered through all fields
    lumped: Array  # the lumped mass
    modes: Array  # rows: a constant in each component but pressures, and rigid rotations
    tied: Array  # Dirichlet nodes whose value is a control; their row of K is diagonal
    pinned: Array  # the one node of each pressure that would be free up to a constant
    any_tied: bool

    @property
    def pressure(self) -> Array:
        return np.array([kind == PRESSURE for kind in self.kinds])[self.field]

    @property
    def is_scalar(self) -> bool:
        return self.widths == (1,)

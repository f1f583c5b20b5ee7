"""Diagonal stand-ins for a mass matrix."""

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, diagonal_of, row_sums, total
from ..._base.fields import MASSLESS


def lumped_masses(
    mass: PETSc.Mat, field: Array | None = None, count: int = 1
) -> tuple[Array, Array, float]:
    """Its diagonal, with the mean at nodes that have no mass; that scaled to sum to the volume in
    each field, as row sums would vanish at the vertices of P2; and the sum of the volumes."""
    comm, diagonal, sums = mass.comm.tompi4py(), diagonal_of(mass), row_sums(mass)
    filled, lumped = diagonal.copy(), diagonal.copy()
    for own in (slice(None) if field is None else field == index for index in range(count)):
        trace = total(comm, diagonal[own])
        mean = trace / total(comm, diagonal[own] > 0)
        filled[own] = np.where(diagonal[own] > MASSLESS * mean, diagonal[own], mean)
        lumped[own] = filled[own] * (total(comm, sums[own]) / trace)
    return filled, lumped, total(comm, sums)

"""The diagonal and the samples of a covariance Q that is known by its products alone."""

import numpy as np
from mpi4py import MPI
from scipy.linalg import eigh_tridiagonal

from ..._base.algebra import Array, dot, largest, ratio, summed
from .subspace import Operator

_FIRST_PROBES = 64
# The change of the variance at any node, between two doublings of the probes, that ends them.
_SETTLED = 0.04
_RANK = 1e-13  # of the largest eigenvalue among the probes: less is rounding
# The change of a sample that ends Lanczos's method, and the limit on its steps.
_SAMPLED, _MOST_STEPS = 1e-3, 300


def covariance_diagonal(comm: MPI.Comm, Q: Operator, free: Array, rest: Array) -> Array:
    """To a few percent of itself plus `rest`, and exactly if the unknowns are few.

    Nystroem's approximation from the earlier probes takes the long waves. What it leaves is
    correlated over a few nodes only, so that probes of signs at nodes far apart read its diagonal.
    """
    rng, count = np.random.default_rng([1, comm.rank]), int(summed(comm, [free.sum()])[0])
    places = np.flatnonzero(free)
    numbers = (comm.exscan(len(places)) or 0) + np.arange(len(places))
    probes = images = np.zeros((0, len(free)))
    colours, before = _FIRST_PROBES, None
    while 4 * colours < count:
        new = np.zeros((colours, len(free)))
        new[numbers % colours, places] = rng.choice([-1.0, 1.0], len(places))
        new_images = np.array([Q(probe) for probe in new])
        values, vectors = np.linalg.eigh(summed(comm, probes @ images.T))
        roots = np.sqrt(ratio(values > _RANK * values.max(initial=0.0), values))
        factor = (vectors * roots).T @ images
        left = new_images - summed(comm, new @ factor.T) @ factor
        diagonal = np.sum(factor**2, axis=0) + np.maximum(np.sum(new * left, axis=0), 0.0)
        if (
            before is not None
            and largest(comm, ratio(abs(diagonal - before), diagonal + rest)) < _SETTLED
        ):
            return diagonal
        probes, images = np.vstack([probes, new]), np.vstack([images, new_images])
        colours, before = 2 * colours, diagonal
    diagonal = np.zeros(len(free))
    for number in range(count):
        unit = np.zeros(len(free))
        unit[places[numbers == number]] = 1.0
        diagonal += unit * Q(unit)
    return np.maximum(diagonal, 0.0)


def root_times(comm: MPI.Comm, Q: Operator, weights: Array, noise: Array) -> Array:
    """W^-1 (W Q W)^(1/2) noise, which has the covariance Q, by Lanczos's method."""
    basis = np.empty((_MOST_STEPS, len(noise)))
    diagonal: list[float] = []
    beside: list[float] = []
    x = noise * (weights > 0)
    length = first = np.sqrt(dot(comm, x, x))
    amounts, k = np.zeros(0), 0
    while k < _MOST_STEPS and length > _RANK * max(diagonal, default=0.0):
        basis[k] = x / length
        x, k = weights * Q(weights * basis[k]), k + 1
        diagonal.append(dot(comm, x, basis[k - 1]))
        for _ in range(2):
            x -= summed(comm, basis[:k] @ x) @ basis[:k]
        values, vectors = (
            eigh_tridiagonal(diagonal, beside) if k > 1 else (diagonal, np.ones((1, 1)))
        )
        before, amounts = amounts, vectors @ (np.sqrt(np.maximum(values, 0.0)) * vectors[0])
        if np.linalg.norm(amounts - np.append(before, 0.0)) <= _SAMPLED * np.linalg.norm(amounts):
            break
        beside.append(length := np.sqrt(dot(comm, x, x)))
    return ratio(first * amounts @ basis[:k], weights)

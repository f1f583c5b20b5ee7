"""The covariance H^-1 on the free controls, along the active constraints A d = 0.

With V the rows that span all in which H differs from the prior P, it is

    (P^-1 - V^T V) + F^T F,   where F^T F inverts V H V^T on the null space of A V^T.

A few Constants lie in V whole, so they need no prior.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigh, null_space

from ..._base.algebra import Array, Scope, dot, ratio, summed
from ..._pde.failures import InnerFailure
from ..._plan.limits import most_vectors
from ..function import Slope
from ..newton.prior import DenseBlock, Prior
from .diagonal import covariance_diagonal, root_times
from .subspace import Subspace

_MOST_VECTORS = 2000  # each costs a product. More serve data that determine as many directions
_UNDETERMINED = 1e-9  # of the prior's curvature, or of a Constant's own: less is rounding
_PRIOR_RTOL, _PRIOR_ITERATIONS = 1e-9, 200  # of the solves with P


class Undetermined(Exception):
    """Neither the data nor the prior determine `direction`, whose entries have the `shares`."""

    def __init__(self, shares: Array) -> None:
        self.shares = shares


class Laplace(Scope):
    """Once it is made, it needs the prior's matrices alone, and no further solve with the PDE."""

    def __init__(
        self, slope: Slope, free: Array, is_active: Array, rank: int | None, factorise: bool
    ) -> None:
        super().__init__()
        problem, self._comm = slope.function.problem, slope.function.comm
        self._control, hessians = problem.control, slope.hessians(None)

        def product(d: Array) -> Array:
            return slope.product(hessians, d) * free

        self._prior = self.own(Prior(self._control, slope.cost, product, problem.extent, factorise))
        dense = DenseBlock(self._control, product, slope.value.x.f)
        self._fields, self._on_dense = free & ~dense.entries, np.zeros(len(free))
        self._on_dense[dense.entries] = dense.diagonal * free[dense.entries]
        self._approximate = self._prior.inverse(self._fields, np.zeros(len(free)))
        self._rng = np.random.default_rng(self._comm.rank)
        space = Subspace(self._comm, product, self._P, self._P_inverse, self._noise)
        units = np.flatnonzero(self._on_dense)
        for k in range(self._comm.bcast(len(units))):
            space.add(1.0 * np.isin(np.arange(len(free)), units[k : k + 1]))
        constants, rows = space.size, slope.rows[is_active] * free
        for row in rows:
            space.add(self._P_inverse(row))
        kept, most = (
            space.size,
            min(_MOST_VECTORS, most_vectors(self._control.layout.sizes[1]) // 3),
        )
        unknowns = int(summed(self._comm, [free.sum()])[0])
        space.grow(unknowns, most if rank is None else kept + 3 * rank + 10)
        self.is_complete = space.is_complete or rank is not None
        V, T = space.V.copy(), space.T
        if rank is not None:
            ritz = np.linalg.eigh(T[kept:, kept:])[1][:, ::-1][:, :rank]
            basis = np.block(
                [
                    [np.eye(kept), np.zeros((kept, ritz.shape[1]))],
                    [np.zeros((len(ritz), kept)), ritz],
                ]
            )
            V, T = basis.T @ V, basis.T @ T @ basis
        self.eigenvalues = self._against_prior(V, T, slope.cost.diagonal, constants)[:rank]
        self._V, self._F = V[constants:], self._factor(V, T, summed(self._comm, rows @ V.T))

    def _noise(self) -> Array:
        weights = np.sqrt(ratio(self._fields, self._prior.diagonal))
        return weights * self._rng.standard_normal(len(weights))

    def _P(self, d: Array) -> Array:
        return self._prior.times(d * self._fields) * self._fields + self._on_dense * d

    def _P_inverse(self, load: Array) -> Array:
        return self._prior_inverse(load) + ratio(load, self._on_dense)

    @cached_property
    def _is_exact(self) -> bool:
        """Whether the prior's own inverse is, as it is by factors."""
        error = self._approximate(self._P(d := self._noise())) - d
        return dot(self._comm, error, error) <= 1e-12 * dot(self._comm, d, d)

    def _prior_inverse(self, load: Array) -> Array:
        """On the fields, by conjugate gradients."""
        r = load * self._fields
        direction = self._approximate(r)
        if self._is_exact:
            return direction
        x, left = np.zeros(len(r)), dot(self._comm, r, direction)
        goal = _PRIOR_RTOL**2 * left
        for _ in range(_PRIOR_ITERATIONS):
            if left <= goal:
                return x
            image = self._P(direction)
            length = left / dot(self._comm, direction, image)
            x, r = x + length * direction, r - length * image
            z = self._approximate(r)
            before, left = left, dot(self._comm, r, z)
            direction = z + left / before * direction
        raise InnerFailure("the prior cannot be inverted")

    def _against_prior(self, V: Array, T: Array, cost: Array, constants: int) -> Array:
        """The eigenvalues of the data's Hessian, falling. Its diagonal is the measure of a
        Constant that has no cost."""
        costs = np.ones(len(T))
        costs[:constants] = summed(self._comm, V[:constants] ** 2 @ cost)
        metric = np.diag(np.where(costs > 0, costs, 1.0))
        return (
            np.maximum(eigh(T - np.diag(costs), metric, eigvals_only=True)[::-1], 0.0)
            if len(T)
            else costs
        )

    def _factor(self, V: Array, T: Array, rows: Array) -> Array:
        rows = ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True) + 0 * rows)
        Z = null_space(rows, rcond=_UNDETERMINED) if rows.size else np.eye(len(T))
        values, vectors = np.linalg.eigh(Z.T @ T @ Z)
        directions = (Z @ vectors).T @ V
        if len(values) and values[0] <= _UNDETERMINED:
            raise Undetermined(
                directions[0] ** 2 * (self._prior.diagonal * self._fields + self._on_dense)
            )
        return directions / np.sqrt(values)[:, None]

    def _beyond_data(self, load: Array) -> Array:
        """(P^-1 - V^T V) load."""
        return self._prior_inverse(load) - summed(self._comm, self._V @ load) @ self._V

    def times(self, load: Array) -> Array:
        return self._beyond_data(load) + summed(self._comm, self._F @ load) @ self._F

    def variance(self) -> Array:
        within = np.sum(self._F**2, axis=0)
        return within + covariance_diagonal(self._comm, self._beyond_data, self._fields, within)

    def deviation(self, seed: int) -> Array:
        """A draw with mean zero. `seed` is the same on all ranks."""
        amounts = np.random.default_rng([seed, 0]).standard_normal(len(self._F))
        noise = np.random.default_rng([seed, 1, self._comm.rank]).standard_normal(len(self._fields))
        weights = np.sqrt(self._control.lumped) * self._fields
        return amounts @ self._F + root_times(self._comm, self._beyond_data, weights, noise)

"""The N in (K + N) W^-1 (K + N)^T, which approximates K W^-1 K^T + V.

With N = W y, the product is K W^-1 K^T + (K y + y K^T) + W y^2. Pearson and Wathen match the last
term to V, so that N = sqrt(W V) node by node. Where that y jumps, the middle term is large and of
either sign. Its row sums are about L y, with L the diffusion in K, and matching those too gives

    L y / 4 + W y^2 = V.

At a distance d from a heavy V, this N falls like 1.5 / d^2. That is Hardy's weight, under which a
simply supported plate, as the product is, has the energy of a clamped one, as the complement is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.algebra import Array, diagonal_of, largest, ratio
from ..._problem.scales import Scales
from .diagonals import Diagonals
from .operators import PdeOperator
from .riccati import Riccati, Root

_WEAK = 3.0  # N over K on the longest waves, below which multigrid gets more smoothing sweeps
_LEAST_N = 1e-5  # N over K on the longest waves that keeps a singular K invertible. More distorts K
_EVEN = 4.0  # a range of y within which no equation is solved. More trades iterations for set-up
_HARDY = 0.25  # the weight of L y. With 1 or 0.1, an edge takes a fifth more iterations
_RIGID = 5.0  # N over L's diagonal that holds a node. Less lets edges tilt, more holds far nodes


@dataclass
class LastMatch:
    """The y of the step before, from which the next one starts."""

    root: Root | None = None


class Matching:
    def __init__(
        self, diagonals: Diagonals, operator: PdeOperator, scales: Scales, last: LastMatch
    ) -> None:
        self._W, self._V, self._operator, self._last = diagonals.W, diagonals.V, operator, last
        self._lumped_share = diagonals.lumped_share
        self._state, self._K_low, self._inner = scales.state, scales.K_low, diagonals.inner

    @cached_property
    def N(self) -> Array:
        """The diagonal of N."""
        W, state = self._W, self._state
        least = _LEAST_N * self._K_low * state.mass_diagonal
        nodal = np.maximum(np.sqrt(W * self._V), least)
        y = ratio(nodal, W) * self._inner
        if largest(state.comm, y) * largest(state.comm, ratio(1.0, y)) < _EVEN:
            return nodal
        return np.maximum(self._by_row_sums(nodal), least)

    def _by_row_sums(self, nodal: Array) -> Array:
        state, L = self._state, self._operator.diffusion
        mass, V = state.mass_diagonal, ratio(nodal**2, self._W)
        W = np.where(state.free & (self._W > 0), self._W, mass * state.mean(self._W / mass))
        V = np.where(V > 0, V, nodal**2 / W)
        # W and V are diagonals of mass matrices, whose row sums are larger by this factor.
        to_sums = state.lumped / mass
        # A rigid node passes on to its neighbours no more than would make them rigid.
        most = (_RIGID * diagonal_of(L) / to_sums) ** 2 * state.smoothed(mass / W) / mass
        rigid = (most > 0) & (most < V)
        weight = to_sums / _HARDY
        equation = Riccati(L, weight * W, weight * np.where(rigid, most, V), state)
        self._last.root = root = equation.solve(self._last.root)
        return np.maximum(W * root.y, nodal * rigid)

    @cached_property
    def consistent(self) -> Array:
        """The part of N that is a mass matrix, as W and V are on average. The rest is lumped.

        At a jump all is, as a mass matrix would tie a light node to a heavy one.
        """
        smoothness = np.minimum(self._smoothness(self.N), np.sqrt(self._smoothness(self._W)))
        lumped = self._lumped_share * np.minimum(np.sqrt(self._W * self._V), self.N)
        return (self.N - lumped) * smoothness

    def _smoothness(self, diagonal: Array) -> Array:
        """One, except where a node outweighs its neighbours."""
        density = diagonal / self._state.mass_diagonal
        return np.minimum(ratio(1.0, density * self._state.smoothed(1 / density)), 1.0)

    @cached_property
    def weak(self) -> bool:
        """Whether N hardly outweighs K, even on the longest waves."""
        squares = self._W * self._V / self._state.mass_diagonal**2
        return bool(np.sqrt(self._state.mean(squares)) < _WEAK * self._K_low)

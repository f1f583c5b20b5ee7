"""The N in (K + N) W^-1 (K + N)^T, which approximates K W^-1 K^T + V.

This is the matching strategy of Pearson and Wathen: N = sqrt(W V), node by node.
"""

from functools import cached_property

import numpy as np

from .._base.algebra import Array, ratio
from .diagonals import Diagonals
from .scales import Scales

_WEAK = 3.0  # a strength below which N hardly matters. More spends sweeps where N would mask errors
_LEAST_N = 1e-5  # of K on the longest waves. It keeps a singular K invertible; more distorts K


class Matching:
    def __init__(self, diagonals: Diagonals, scales: Scales) -> None:
        self._W, self._V = diagonals.W, diagonals.V
        self._state, self._K_low = scales.state, scales.K_low

    @cached_property
    def strength(self) -> float:
        """N over K, on the longest waves."""
        squares = self._W * self._V / self._state.mass_diagonal**2
        return float(np.sqrt(self._state.mean(squares))) / self._K_low

    @property
    def weak(self) -> bool:
        return self.strength < _WEAK

    @cached_property
    def N(self) -> Array:
        """Its diagonal."""
        K_low, mass = self._K_low, self._state.mass_diagonal
        N = np.maximum(np.sqrt(self._W * self._V), _LEAST_N * K_low * mass)
        # A weak N that sits in a thin layer does better spread thin: it would act as a boundary
        # condition, and the count would grow with the mesh.
        return np.minimum(N, max(self.strength, 1.0) * K_low * mass) if self.weak else N

    @cached_property
    def consistent(self) -> Array:
        """The part of N that is not lumped. At a jump, it would tie a light node to a heavy one."""
        return self.N * np.minimum(self._smoothness(self.N), np.sqrt(self._smoothness(self._W)))

    def _smoothness(self, diagonal: Array) -> Array:
        """One, except where a node outweighs its neighbours."""
        density = diagonal / self._state.mass_diagonal
        return np.minimum(ratio(1.0, density * self._state.smoothed(1 / density)), 1.0)

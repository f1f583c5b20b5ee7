"""A separable convex model of a step, solved through its dual:

    minimise g . d + d . D d / 2   with   h_k + G_k . d + d . E_k d / 2 <= 0,   lower <= d <= upper

D and each E_k are diagonal. At given prices y >= 0, each entry of d is a clipped quotient.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.optimize import brentq

from ..._base.algebra import TINY, Array, dot, ratio, summed

# Times the price at which a constraint weighs as much as the objective. A constraint that the step
# cannot meet gets this price, and so comes as near as it can.
_DEAREST = 1e6
_MOST_ROUNDS = 30  # over all prices. A few do, unless two constraints all but coincide


@dataclass(frozen=True)
class Separable:
    comm: MPI.Comm
    g: Array
    D: Array
    h: Array
    G: Array
    E: Array
    lower: Array
    upper: Array

    def step(self, y: Array) -> Array:
        return np.clip(-(self.g + y @ self.G) / (self.D + y @ self.E), self.lower, self.upper)

    def _excess(self, y: Array) -> Array:
        """Of each constraint: the gradient of the dual function, which is concave."""
        d = self.step(y)
        return self.h + summed(self.comm, self.G @ d + self.E @ (d**2 / 2))

    def prices(self, guess: Array) -> Array:
        """One price at a time, which always gains, and then Newton's step for all together."""
        room = self.upper - self.lower
        terms = summed(self.comm, np.abs(self.G) @ room)
        worth = dot(self.comm, np.abs(self.g) + self.D * room, room)
        most = _DEAREST * ratio(worth, terms)
        y = np.minimum(guess, most)
        for _ in range(_MOST_ROUNDS):
            for unit in np.eye(len(y)):
                y = self._best_along(y, unit, most)
            excess = self._excess(y)
            is_free = ((y > 0) | (excess > 0)) & ((y < most) | (excess < 0))
            if np.all(np.abs(excess[is_free]) <= TINY * terms[is_free]):
                break
            y = self._best_along(y, self._newton_step(y, excess, (y > 0) & (y < most)), most)
        return y

    def _newton_step(self, y: Array, excess: Array, is_free: Array) -> Array:
        d = self.step(y)
        slopes = (self.G + self.E * d) * is_free[:, None]
        weights = ((self.lower < d) & (d < self.upper)) / (self.D + y @ self.E)
        hessian = summed(self.comm, (slopes * weights) @ slopes.T)
        units = np.sqrt(ratio(1.0, np.diag(hessian)))
        return (
            units * np.linalg.lstsq(units * hessian * units[:, None], units * excess, rcond=None)[0]
        )

    def _best_along(self, y: Array, direction: Array, most: Array) -> Array:
        def slope(length: float) -> float:
            return float(self._excess(y + length * direction) @ direction)

        if (first := slope(0.0)) == 0:
            return y
        direction = direction * np.sign(first)
        moving = direction != 0
        longest = np.min(np.where(direction > 0, most - y, -y)[moving] / direction[moving])
        # From the size of the prices upwards, so that the bracket is narrow.
        short, long = (
            0.0,
            min(longest, np.max((y + most / _DEAREST**2)[moving] / np.abs(direction[moving])) / 8),
        )
        while (rising := slope(long) > 0) and long < longest:
            short, long = long, min(8 * long, longest)
        length = (
            long if rising else brentq(slope, short, long, xtol=1e-15 * long or 1e-300, disp=False)
        )
        return np.clip(y + length * direction, 0.0, most)

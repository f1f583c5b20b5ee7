"""Chooses lambda and the inner tolerance of the next step, and notices when progress stalls."""

import os

import numpy as np

from .._scales import Scales

ENV = lambda k, d: float(os.environ.get(k, d))
_ACCEPTED_CONTRACTION = 0.9
_TARGET_CONTRACTION = ENV("TC", 0.4)
_PACE = ENV("PACE", 4.0)  # the most that lambda falls in a step while the active set moves
_LOOSE = ENV("LOOSE", 1e-2)


class StepControl:
    """Lambda falls as fast as both the nonlinearity and the movement of the active set allow."""

    def __init__(self, lam: float, rtol: float, linear_quadratic: bool) -> None:
        self.lam, self._rtol, self._linear_quadratic = lam, rtol, linear_quadratic
        self._settled, self._changes = False, -1
        self._loose = _LOOSE
        self._rejections = 0

    @staticmethod
    def contracts(contraction: float) -> bool:
        return contraction <= _ACCEPTED_CONTRACTION

    def inner_tolerance(self, residual: float, scales: Scales) -> float:
        """No tighter than finishing needs, nor than damping and nonlinearity let a step gain."""
        if not self._settled and (scales.control.bounded or scales.state.bounded):
            return self._loose if self._changes >= 0 or self.lam > 1e-2 else ENV("FIRST", 1e-2)
        useful = [ENV("FIN", 0.1) * self._rtol / residual, self.lam / scales.sharp_lambda, 1e-10]
        if not self._linear_quadratic:
            useful.append(residual)
        return min(max(useful), self._loose)

    def tighten(self) -> None:
        """Errors of loose solves can keep an active set moving."""
        self._loose = max(self._loose / 3, 1e-4)

    def reject(self) -> None:
        """Far below the problem's own curvature lambda has no effect, so it climbs in leaps."""
        self.lam = max(ENV("REJ", 4) * self.lam, np.sqrt(1e-3 * self.lam) if self._rejections else 0.0)
        self._rejections += 1

    def accept(self, contraction: float, changes: int, scales: Scales) -> None:
        # The count falls faster than geometrically, so this step's can predict that none are left.
        self._settled = changes == 0 or changes**2 <= ENV("PRED", 1) * self._changes
        self._changes = changes
        limit = 1e4 if changes == 0 and self.lam < 1e-2 else _PACE
        factor = (_TARGET_CONTRACTION / max(contraction, 1e-10)) ** ENV("KP", 1.0)
        self.lam /= min(factor, 1.0 if self._rejections else limit)
        self.lam = max(self.lam, min(1e-16, 1e-8 * scales.sharp_lambda))
        self._rejections = 0


class Watchdog:
    """Watches the steps since the residual last fell, and how many nodes changed sides in them."""

    def __init__(self) -> None:
        self._residual, self._changes = np.inf, np.inf
        self._steps = self._setbacks = 0
        self.setback = False

    def observe(self, residual: float, changes: int) -> None:
        self.setback = False
        if residual < 0.7 * self._residual:
            self._residual, self._steps, self._setbacks = residual, 0, 0
        else:
            self.setback = changes > 0.9 * self._changes
            self._steps, self._setbacks = self._steps + 1, self._setbacks + self.setback
        self._changes = changes

    @property
    def stalled(self) -> bool:
        return self._setbacks >= ENV("SB", 3) or self._steps >= 12

"""Chooses lambda and the inner tolerance of the next step."""

import numpy as np

from .._scales import Scales

_ACCEPTED_CONTRACTION = 0.9
_TARGET_CONTRACTION = 0.4
_PACE = 4.0  # the most that lambda falls in a step while the active set moves
LOOSE = 1e-2  # the inner tolerance while it moves
ACCURATE = 1e-5  # the same, where lambda is too small to damp the errors


class StepControl:
    """Lambda falls as fast as both the nonlinearity and the movement of the active set allow."""

    def __init__(self, lam: float, rtol: float, linear_quadratic: bool, loose: float) -> None:
        self.lam, self._rtol, self._linear_quadratic = lam, rtol, linear_quadratic
        self._settled, self._changes = False, -1
        self._loose, self._caution, self._residual = loose, 1.0, np.inf
        self._rejections = 0

    @staticmethod
    def contracts(contraction: float) -> bool:
        return contraction <= _ACCEPTED_CONTRACTION

    def inner_tolerance(self, residual: float, scales: Scales) -> float:
        """No tighter than finishing needs, nor than damping and nonlinearity let a step gain."""
        if not self._settled and (scales.control.bounded or scales.state.bounded):
            return self._loose
        useful = [0.1 * self._rtol / residual, self.lam / scales.sharp_lambda]
        if not self._linear_quadratic:
            useful.append(residual)
        return max(self._caution * min(max(useful), self._loose), 1e-10)

    def tighten(self) -> None:
        """Errors of loose solves can keep an active set moving."""
        self._loose = min(self._loose, max(self._loose / 3, 1e-4))

    def sharpen(self, scales: Scales) -> None:
        """For an active set that is all but right."""
        self.lam, self._loose, self._caution = 1e-6 * scales.sharp_lambda, ACCURATE, 1.0

    def reject(self) -> None:
        """Far below the problem's own curvature lambda has no effect, so it climbs in leaps."""
        self.lam = max(4 * self.lam, np.sqrt(1e-3 * self.lam) if self._rejections else 0.0)
        self._rejections += 1

    def accept(self, contraction: float, changes: int, residual: float, scales: Scales) -> None:
        undisturbed = self._changes == changes == 0 and contraction < 1e-2
        if undisturbed and self.lam < 1e-3 * scales.sharp_lambda and residual > self._residual / 3:
            # Only the errors of the solve are left to blame: one equation's swamp another's.
            self._caution /= 100
        elif changes:
            self._caution = 1.0
        self._residual = residual
        # The count falls faster than geometrically, so this step's can predict that none are left.
        self._settled = changes == 0 or changes**2 <= self._changes
        self._changes = changes
        limit = 1e4 if changes == 0 and self.lam < 1e-2 else _PACE
        factor = _TARGET_CONTRACTION / max(contraction, 1e-10)
        self.lam /= min(factor, 1.0 if self._rejections else limit)
        self.lam = max(self.lam, min(1e-16, 1e-8 * scales.sharp_lambda))
        self._rejections = 0

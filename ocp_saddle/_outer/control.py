"""Chooses lambda and the inner tolerance of the next step."""

import os
import numpy as np

from .._scales import Scales

ENV = lambda k, d: float(os.environ.get(k, d))
_ACCEPTED_CONTRACTION = 0.9
_TARGET_CONTRACTION = ENV("TC", 0.4)


class StepControl:
    """Lambda falls as fast as both the nonlinearity and the movement of the active set allow."""

    def __init__(self, lam: float, rtol: float, linear_quadratic: bool) -> None:
        self.lam, self._rtol, self._linear_quadratic = lam, rtol, linear_quadratic
        self._changes: float | None = None
        self._pace = ENV("PACE", 6.0)
        self._best, self._stalled = np.inf, 0
        self._rejected = False

    @staticmethod
    def contracts(contraction: float) -> bool:
        return contraction <= _ACCEPTED_CONTRACTION

    def inner_tolerance(self, residual: float, scales: Scales) -> float:
        loose = ENV("LOOSE", 1e-2)
        to_finish = ENV("FIN", 0.1) * self._rtol / residual
        bounded = scales.control.bounded or scales.state.bounded
        if not self._linear_quadratic:
            return float(np.clip(residual, max(to_finish, 1e-6), loose)) if to_finish < loose else loose
        if bounded and (self._changes is None or self._changes > 0):
            return loose
        return float(np.clip(to_finish, 1e-11, loose))

    def reject(self, contraction: float, scales: Scales) -> None:
        """Far below the problem's own curvature lambda has no effect, so doubling would be slow."""
        self.lam = max(self.lam * ENV("REJ", 4), np.sqrt(self.lam * 1e-3) if self._rejected else 0.0)
        self._rejected = True

    def accept(self, contraction: float, changes: int, residual: float, scales: Scales) -> None:
        factor = (_TARGET_CONTRACTION / max(contraction, 1e-10)) ** ENV("KP", 1.0)
        factor = min(factor, 1.0 if self._rejected else self._pace if changes else 100.0)
        if not changes and contraction < 1e-3 and not self._rejected:
            factor = 1e4
        self._changes, self._rejected = changes, False
        self.lam = max(self.lam / factor, min(1e-16, 1e-8 * scales.sharp_lambda))

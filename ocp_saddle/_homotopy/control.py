"""Chooses lambda and the inner tolerance of the next step."""

import os
from typing import NamedTuple

import numpy as np

from .._precondition.scales import Scales
from .step import Trial

_TARGET_STRAIN = float(os.environ.get("TARGET", 1.0))
_ACCURATE = 1e-5  # an inner tolerance, where lambda is too small to damp the errors


class Pace(NamedTuple):
    """For steps in which the active set moves."""

    first: float  # the inner tolerance of the first one
    loose: float  # and of the others
    fall: float  # the most that lambda is divided by


STEADY = Pace(1e-2, 1e-2, 4.0)
UNDAMPED = Pace(_ACCURATE, _ACCURATE, 4.0)
# The kinks of an interpolated solution swamp the first residual. After that, few nodes move.
AFTER_REFINEMENT = Pace(1e-3, 5e-2, 10.0)


class StepControl:
    """Lambda falls as fast as both the nonlinearity and the movement of the active set allow."""

    def __init__(
        self, lam: float, rtol: float, linear_quadratic: bool, pace: Pace, linear_pde: bool
    ) -> None:
        self._linear_pde = linear_pde
        self.lam, self._rtol, self._linear_quadratic = lam, rtol, linear_quadratic
        self._settled, self._changes = False, -1
        self._pace, self._loose, self._caution, self._residual = pace, pace.loose, 1.0, np.inf
        self._rejections = 0
        self.convexity = 0.0 if linear_pde else float(os.environ.get("C0", 1.0))

    def inner_tolerance(self, residual: float, scales: Scales) -> float:
        """No tighter than finishing needs, nor than damping and nonlinearity let a step gain."""
        if not self._settled and (scales.control.bounded or scales.state.bounded):
            return min(self._loose, self._pace.first) if self._changes < 0 else self._loose
        useful = [0.1 * self._rtol / residual, self.lam / scales.sharp_lambda]
        if not self._linear_quadratic:
            useful += [residual, self.convexity]
        return max(self._caution * min(max(useful), self._loose), 1e-10)

    def tighten(self) -> None:
        """Errors of loose solves can keep an active set moving."""
        self._loose = min(self._loose, max(self._loose / 3, 1e-4))

    def sharpen(self, scales: Scales) -> None:
        """For an active set that is all but right."""
        self.lam, self._loose, self._caution = 1e-6 * scales.sharp_lambda, _ACCURATE, 1.0

    def reject(self, least_lam: float, convex: bool) -> None:
        """Far below the problem's own curvature lambda has no effect, so it climbs in leaps."""
        if self.convexity < 1 and not convex:
            self.convexity = 1.0 if self.convexity >= 0.1 or os.environ.get("JUMP") else 0.3
            return
        self.lam = max(
            4 * self.lam, 2 * least_lam, np.sqrt(1e-3 * self.lam) if self._rejections else 0.0
        )
        self._rejections += 1

    def accept(
        self, trial: Trial, changes: int, residual: float, scales: Scales, convex: bool
    ) -> None:
        taken = trial.length * trial.reach
        blamed = (
            (trial.length if trial.curved else 1.0) * trial.reach < 0.3
            and self.convexity < 1
            and not convex
        )
        if blamed or trial.truncated:
            self.convexity = min(1.0, max((4 if blamed else 2) * self.convexity, 0.1))
        elif taken > 0.7 or not trial.curved and trial.reach > 0.7:
            self.convexity *= float(os.environ.get("CFALL", 0.45)) * (self.convexity > 0.02)
        contraction = trial.strain / 2
        undisturbed = self._changes == changes == 0 and contraction < 1e-2
        if undisturbed and self.lam < 1e-3 * scales.sharp_lambda and residual > self._residual / 3:
            # Only the errors of the solve are left to blame: one equation's swamp another's.
            self._caution /= 100
        elif changes:
            self._caution = 1.0
        # Where the damping no longer keeps the next step from finishing, the matrix can be reused.
        harmless = self.lam < scales.sharp_lambda * max(
            1e-2 * self._rtol / (residual or 1.0), 2e-10
        )
        keep = (
            self._linear_quadratic and changes == 0 and harmless and residual < self._residual / 3
        )
        self._residual = residual
        # The count falls faster than geometrically, so this step's can predict that none are left.
        self._settled = changes == 0 or changes**2 <= self._changes
        self._changes = changes
        limit = 1e4 if changes == 0 and self.lam < 1e-2 else self._pace.fall
        factor = _TARGET_STRAIN / max(trial.strain, 1e-10)
        if trial.length < 1:
            factor = (
                max(trial.length, 0.1) ** float(os.environ.get("POW", 0.5))
                if trial.curved
                else float(os.environ.get("OBJ", 2.0))
            )
        elif not trial.modelled:
            factor = 3.0 if trial.gain > float(os.environ.get("GAIN", 0.3)) else 1.0
        if blamed:
            factor = 1.0
        elif trial.reach < 0.1 and not self._linear_quadratic:
            factor = min(factor, float(os.environ.get("BLK", 1.0)))
        self.lam /= min(factor, 1.0 if self._rejections or keep else limit)
        if trial.length < 1 and not blamed and trial.curved:
            self.lam = max(self.lam, float(os.environ.get("LM", 0.1)) * trial.stiffness)
        self.lam = max(self.lam, min(1e-16, 1e-8 * scales.sharp_lambda))
        self._rejections = 0

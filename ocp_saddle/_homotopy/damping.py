"""Chooses lambda, the convexity and the inner tolerance of the next step."""

from typing import NamedTuple

import numpy as np

from .._problem.protocol import Problem
from .._problem.scales import Scales
from .point import Point
from .steps.step import ACCURATE, Rejected, Taken

# Inner tolerances. Tighter ones cost MINRES iterations; looser ones cost steps.
_TIGHTEST = 1e-10  # about what rounding leaves of MINRES's recurrences
_FINISHING = 0.1  # share of rtol that is aimed at, so that a step seldom just misses rtol
PROGRESS = 3.0  # a residual that falls by less than this factor in a step has stalled

# Factors by which lambda falls. Larger ones save steps, until steps fail.
_LEAP = 1e4  # once the active sets have stopped changing, and lambda is below SMALL
SMALL = 1e-2  # also the least first lambda of the barrier, if the problem is not convex
# After a step that lowered the merit function but left its model. Either the objective's curvature
# cut the step, which a larger lambda does not cure, or it brought _FAIR_GAIN of the predicted fall.
_BEYOND_MODEL = 3.0
_FAIR_GAIN = 0.3
_RISE = 4.0  # the factor by which lambda rises after a rejection
_JAMMED = 3e-3  # a step cut to less than this part raises lambda, whatever the cause
_FELT = 0.1  # lambda after a cut step, over `Taken.stiffness`. Less would not shorten the next step

# Multiples of `Scales.sharp_lambda`, below which damping is weaker than the problem's curvature.
NEGLIGIBLE = 1e-6  # for a step that should finish
HARMLESS = 1e-3  # the most that may count as undamped
LEAST = 1e-10  # the paper's lambda, which still makes a singular matrix regular

# The convexity is the share of the Hessian that a convex one replaces.
_SHORT, _LONG = 0.3, 0.7  # step lengths below which the convexity rises, and above which it falls
_RELAX = 0.45  # factor by which the convexity falls. Less finishes sooner, with more rejections
_SLIGHT = 0.02  # a convexity below this is dropped
_SOME = 0.1  # the least convexity after a rise


class Pace(NamedTuple):
    """The inner tolerances and the fall of lambda, for steps in which the active set moves."""

    first: float  # the inner tolerance of the first step
    loose: float  # and of the later steps
    fall: float  # the most that lambda is divided by


STEADY = Pace(1e-2, 1e-2, 4.0)
UNDAMPED = STEADY._replace(first=ACCURATE, loose=ACCURATE)
# The kinks of an interpolated solution swamp the first residual. After that, few nodes move.
AFTER_REFINEMENT = Pace(1e-3, 5e-2, 10.0)


def _feasible_part(step: Taken) -> float:
    """The part of a barrier step within the bounds, unless the whole is all but linear."""
    return step.feasible_part if step.end.strain > _SOME * step.feasible_part else 1.0


class StepControl:
    """Lambda falls as fast as both the nonlinearity and the movement of the active set allow."""

    def __init__(
        self, problem: Problem, lam: float, convexity: float, rtol: float, pace: Pace
    ) -> None:
        self.lam, self.convexity = lam, convexity
        self._problem, self._rtol, self._pace = problem, rtol, pace
        self._loose, self._caution, self._residual = pace.loose, 1.0, np.inf
        self._settled, self._changes, self._rejections = False, -1, 0

    def inner_tolerance(self, point: Point) -> float:
        """As loose as the error that rtol allows, or that damping and nonlinearity leave anyway."""
        if not self._settled and (self._problem.control.bounded or self._problem.state.bounded):
            return min(self._loose, self._pace.first) if self._changes < 0 else self._loose
        residual = point.residual or 1.0
        useful = [_FINISHING * self._rtol / residual, self.lam / point.scales.sharp_lambda]
        if not self._problem.linear_quadratic:
            useful += [residual, self.convexity]
        return max(self._caution * min(max(useful), self._loose), _TIGHTEST)

    def tighten(self) -> None:
        """Errors of loose solves can keep an active set moving."""
        self._loose = min(self._loose, max(self._loose / 3, ACCURATE))

    def sharpen(self, scales: Scales) -> None:
        """Drop the damping, for an active set that is all but right."""
        self.lam, self._caution = NEGLIGIBLE * scales.sharp_lambda, 1.0
        self._loose = AFTER_REFINEMENT.first

    def reject(self, step: Rejected, point: Point) -> None:
        if step.conflicting:
            return
        if self._may_convexify(point):
            self.convexity = 1.0 if self.convexity >= _SOME else _SHORT
            return
        # Far below the problem's own curvature lambda has no effect, so it climbs in leaps.
        leap = np.sqrt(HARMLESS * self.lam) if self._rejections else 0.0
        self.lam = max(_RISE * self.lam, 2 * step.least_lam, leap)
        self._rejections += 1

    def accept(self, step: Taken, changes: int, point: Point) -> None:
        """`changes` counts the nodes that have joined or left the active sets."""
        blamed = self._adapt_convexity(step, point)
        self._adapt_caution(step, changes, point)
        if not blamed:
            self.lam /= min(self._fall(step), self._fastest_fall(changes, point))
        if step.end.strayed or step.end.length < (1 if step.end.curved else _JAMMED):
            self.lam = max(self.lam, min(_FELT * step.stiffness, _RISE * max(self.lam, 1.0)))
        self.lam = max(self.lam, LEAST * point.scales.sharp_lambda)
        # The changes fall superlinearly: after a fall to their square root, none are likely left.
        self._settled = changes == 0 or changes**2 <= self._changes
        self._changes, self._residual, self._rejections = changes, point.residual, 0

    def _may_convexify(self, point: Point) -> bool:
        exact_model = self._problem.linear_quadratic
        return self.convexity < 1 and not (exact_model or point.derivatives.evidently_convex)

    def _adapt_convexity(self, step: Taken, point: Point) -> bool:
        """Whether the step was so short that the convexity rises, and lambda stays."""
        taken = _feasible_part(step) * (step.end.length if step.end.curved else 1.0)
        blamed = taken < _SHORT and self._may_convexify(point)
        if blamed or (step.truncated and self._may_convexify(point)):
            self.convexity = min(1.0, max((4 if blamed else 2) * self.convexity, _SOME))
        elif taken > _LONG:
            quiet = step.end.modelled and step.end.strain < _SLIGHT
            self.convexity *= _RELAX ** (1 + quiet) * (self.convexity > _SLIGHT)
        return blamed

    def _adapt_caution(self, step: Taken, changes: int, point: Point) -> None:
        undisturbed = self._changes == changes == 0 and step.end.strain < _SLIGHT
        undamped = self.lam < HARMLESS * point.scales.sharp_lambda and self.convexity == 0
        if undisturbed and undamped and point.residual > self._residual / PROGRESS:
            self._caution /= 100  # an undamped step has stalled, so its inner solve was too loose
        elif changes:
            self._caution = 1.0

    def _fall(self, step: Taken) -> float:
        """The factor by which the nonlinearity lets lambda fall."""
        end = step.end
        if end.length < 1:
            fall = float(np.sqrt(max(end.length, _SOME))) if end.curved else _BEYOND_MODEL
        elif end.modelled:
            fall = 1 / end.strain if end.strain else np.inf
        else:
            fall = _BEYOND_MODEL if end.gain > _FAIR_GAIN else 1.0
        return min(fall, 1.0) if _feasible_part(step) < _SOME else fall

    def _fastest_fall(self, changes: int, point: Point) -> float:
        """The factor that the active sets allow. A negligible lambda stays, to keep the matrix."""
        share = max(_FINISHING**2 * self._rtol / (point.residual or 1.0), 2 * _TIGHTEST)
        converging = changes == 0 and point.residual < self._residual / PROGRESS
        keeps = self._problem.linear_quadratic and converging
        if self._rejections or (keeps and self.lam < share * point.scales.sharp_lambda):
            return 1.0
        return (
            _LEAP if changes == 0 and self.lam < SMALL and self.convexity == 0 else self._pace.fall
        )

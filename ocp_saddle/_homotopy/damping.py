"""Chooses lambda, the convexity and the inner tolerance of the next step."""

from typing import NamedTuple

import numpy as np

from .._problem.protocol import Problem
from .._problem.scales import Scales
from .point import Point
from .steps.step import Rejected, Taken

# Inner tolerances. Tighter ones cost MINRES iterations; looser ones cost steps.
_ACCURATE = 1e-5  # where lambda is too small to damp the errors
_CYCLING = 1e-4  # the tightest that is tried on an active set that keeps moving
_TIGHTEST = 1e-10  # about what rounding leaves of MINRES's recurrences
_FINISHING = 0.1  # of rtol is aimed at, so that one step seldom just misses it
_PROGRESS = 3.0  # fall of the residual in a step, without which the solve's errors are blamed

# Factors by which lambda falls. Larger ones save steps, until steps fail.
_LEAP = 1e4  # once the active sets are still, and lambda is below _SMALL
_SMALL = 1e-2
_AFTER_GAIN = 3.0  # after a whole step beyond its model that brought _FAIR_GAIN of its promise
_FAIR_GAIN = 0.3
_DESPITE_CUT = 2.0  # after a cut for the objective's sake: damping does not tame that
_RISE = 4.0  # and the factor by which it rises after a rejection
_JAMMED = 3e-3  # unless the cut leaves less than this
_FELT = 0.1  # of a cut step's own stiffness: a lambda below this has no effect on the next

# Multiples of the sharp lambda, below which damping is weaker than any of the problem's curvature.
NEGLIGIBLE = 1e-6  # for a step that should finish
HARMLESS = 1e-3  # the most that may count as undamped
_LEAST = 1e-10  # it still makes a singular matrix regular

# The convexity is the share of the Hessian that a convex one replaces.
_SHORT, _LONG = 0.3, 0.7  # parts of a step that raise it, and lower it
_RELAX = 0.45  # factor by which it falls. Less finishes sooner, and meets more rejections
_SLIGHT = 0.02  # a convexity that is dropped
_SOME = 0.1  # and the least that is taken up again


class Pace(NamedTuple):
    """For steps in which the active set moves."""

    first: float  # the inner tolerance of the first one
    loose: float  # and of the others
    fall: float  # the most that lambda is divided by


STEADY = Pace(1e-2, 1e-2, 4.0)
UNDAMPED = Pace(_ACCURATE, _ACCURATE, 4.0)
# The kinks of an interpolated solution swamp the first residual. After that, few nodes move.
AFTER_REFINEMENT = Pace(1e-3, 5e-2, 10.0)


def _reach(step: Taken) -> float:
    """The part of a barrier step within the bounds, unless the whole is all but linear."""
    return step.reach if step.end.strain > _SOME * step.reach else 1.0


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
        """No tighter than finishing needs, nor than damping and nonlinearity let a step gain."""
        if not self._settled and (self._problem.control.bounded or self._problem.state.bounded):
            return min(self._loose, self._pace.first) if self._changes < 0 else self._loose
        residual = point.residual or 1.0
        useful = [_FINISHING * self._rtol / residual, self.lam / point.scales.sharp_lambda]
        if not self._problem.linear_quadratic:
            useful += [residual, self.convexity]
        return max(self._caution * min(max(useful), self._loose), _TIGHTEST)

    def tighten(self) -> None:
        """Errors of loose solves can keep an active set moving."""
        self._loose = min(self._loose, max(self._loose / 3, _CYCLING))

    def sharpen(self, scales: Scales) -> None:
        """For an active set that is all but right."""
        self.lam, self._loose, self._caution = NEGLIGIBLE * scales.sharp_lambda, _ACCURATE, 1.0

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
        self.lam = max(self.lam, _LEAST * point.scales.sharp_lambda)
        # The count falls faster than geometrically, so this step's can predict that none are left.
        self._settled = changes == 0 or changes**2 <= self._changes
        self._changes, self._residual, self._rejections = changes, point.residual, 0

    def _may_convexify(self, point: Point) -> bool:
        exact_model = self._problem.linear_quadratic
        return self.convexity < 1 and not (exact_model or point.derivatives.evidently_convex)

    def _adapt_convexity(self, step: Taken, point: Point) -> bool:
        """Whether a lack of it takes the blame for a short step."""
        taken = _reach(step) * (step.end.length if step.end.curved else 1.0)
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
        if undisturbed and undamped and point.residual > self._residual / _PROGRESS:
            self._caution /= 100  # one equation's errors swamp another's
        elif changes:
            self._caution = 1.0

    def _fall(self, step: Taken) -> float:
        """What the nonlinearity allows."""
        end = step.end
        if end.length < 1:
            fall = float(np.sqrt(max(end.length, _SOME))) if end.curved else _DESPITE_CUT
        elif end.modelled:
            fall = 1 / end.strain if end.strain else np.inf
        else:
            fall = _AFTER_GAIN if end.gain > _FAIR_GAIN else 1.0
        return min(fall, 1.0) if _reach(step) < _SOME else fall

    def _fastest_fall(self, changes: int, point: Point) -> float:
        """What the active sets allow. A lambda that no longer matters keeps the step's matrix."""
        share = max(_FINISHING**2 * self._rtol / (point.residual or 1.0), 2 * _TIGHTEST)
        converging = changes == 0 and point.residual < self._residual / _PROGRESS
        keeps = self._problem.linear_quadratic and converging
        if self._rejections or (keeps and self.lam < share * point.scales.sharp_lambda):
            return 1.0
        return (
            _LEAP if changes == 0 and self.lam < _SMALL and self.convexity == 0 else self._pace.fall
        )

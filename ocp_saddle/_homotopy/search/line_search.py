"""Accepts, shortens or rejects a step.

A part of the step passes if the merit function follows its quadratic model there. Failing that,
the merit function must have fallen. A nonlinear PDE is first solved at the trial control, so its
residual drops out of the merit function. "Strain" and "energy" are defined in `merit.Fit`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, largest
from ..._base.fields import Evaluation, Fields
from ..._pde.newton import Simulator
from ..._problem.protocol import is_finite
from .merit import BoundTerms, Fit, Merit

# Limits on `Fit.strain`. Raising one saves solves of the PDE, and leaves larger PDE residuals.
_BEARABLE = 0.05  # the step passes, even if solving the PDE would raise the merit function
_TRUSTED = 0.2  # one linear solve brings the step back to the PDE
_HOPELESS = 1e6  # beyond this, no solution of the PDE is looked for
_POLISH = 0.7  # the largest change by that linear solve, relative to the state's move, at any node
_UNRESOLVED = 1e-6  # a relative change of the state or of J that the PDE solves' errors can cause
_CLIPPED = 2.0  # what bounds may cut off the control's change, over the rest, within the model
_SUFFICIENT = 1e-4  # share of the energy by which the merit function must fall
_SETBACK = 0.03  # a relative rise of J that the model may excuse, as active sets need to settle
_SATISFYING = 0.25  # share of the energy whose fall ends the search. More costs evaluations
_SHORTEST = 1e-4  # part of a step, below which more damping is the better remedy
_LONGER = (2, 4)  # multiples of a convexified step that are tried, at one solve of the PDE each


class Accepted(NamedTuple):
    x: Fields
    values: Evaluation
    length: float = 1.0  # the part of the step that was taken
    strain: float = 0.0  # see merit.Fit
    energy: float = 0.0
    modelled: bool = True  # the step passed by its strain
    on_pde: bool = False  # the state was solved for anew
    gain: float = 1.0  # the fall of the merit function, over that which the model predicts
    strayed: bool = False  # solving the PDE would raise the merit function by more than the energy
    curved: bool = False  # a longer part failed through the PDE's nonlinearity, not the objective's


class LineSearch:
    """`room` is the interval that the control must keep. `simulator` is None if the PDE is linear,
    or has no solution to return to. The step of `merit` is the `feasible_part` of a Newton step.
    """

    def __init__(
        self,
        merit: Merit,
        bounds: BoundTerms,
        room: tuple[Array, Array],
        simulator: Simulator | None,
        feasible_part: float = 1.0,
    ) -> None:
        self._feasible_part = feasible_part
        self._merit, self._bounds, self._room, self._simulator = merit, bounds, room, simulator
        self._problem, self._start = merit.problem, merit.start

    def run(self, may_lengthen: bool) -> Accepted | None:
        end = self._shortened()
        if self._simulator is None:
            return end
        if end is None and not self._start.on_pde:
            if self._origin.on_pde:  # from there, the next direction is sure to lead down
                return self._origin
            return LineSearch(self._merit, self._bounds, self._room, None).run(False)
        if end is None:
            return None
        return self._lengthened(end) if may_lengthen and end.length == 1 else end

    def _at(self, length: float) -> tuple[Fields, bool]:
        """The point, and whether the bounds have cut off much of the way to it."""
        x, control = self._start.x.plus(self._merit.dx, length), self._problem.control
        f = np.clip(x.f, *self._room)
        return x._replace(f=f), control.norm(f - x.f) > _CLIPPED * control.norm(f - self._start.x.f)

    def _shortened(self) -> Accepted | None:
        length, best, lowest, curved = 1.0, None, np.inf, False
        while length >= _SHORTEST:
            x, clipped = self._at(length)
            fit = self._merit.fit(x, values := self._problem.evaluate(x))
            plain = Accepted(x, values, length, fit.strain, fit.energy, curved=curved)
            trusted = best is None and fit.strain <= _TRUSTED
            trusted &= self._simulator is None or not clipped
            if trusted and (end := self._polished(plain, fit)) is not None:
                return end
            if self._simulator is not None and not (self._start.on_pde or self._origin.on_pde):
                return None
            end = self._candidate(plain) if fit.strain < _HOPELESS else None
            rise = np.inf if end is None else self._value(end) - self._at_origin
            if rise >= lowest and best is not None:
                break
            by_pde = self._blames_pde(fit)
            if end is not None and rise <= -_SUFFICIENT * fit.energy:
                best, lowest = end._replace(gain=-rise / (fit.energy * (1 / length - 0.5))), rise
                if curved or by_pde or rise <= -_SATISFYING * fit.energy / length:
                    break
            elif trusted and self._is_bearable(fit, rise):
                strayed = not rise <= max(fit.energy, self._unresolved)
                return plain._replace(strain=1.0 if strayed else 0.5, strayed=strayed)
            curved = by_pde or (self._simulator is not None and fit.strain <= _TRUSTED)
            length *= 0.5 if best is not None or rise < 10 * fit.energy else 0.2
        return best

    def _is_bearable(self, fit: Fit, rise: float) -> bool:
        """Whether to excuse the `rise` that solving the PDE has caused: because the solve moves the
        state off its bounds, or because the rise is within the solve's error."""
        state = self._problem.state
        held = largest(state.comm, np.abs(self._bounds.curvature.u) * ~state.border) > 0
        return fit.strain < _BEARABLE and (held or rise <= self._unresolved)

    @property
    def _unresolved(self) -> float:
        return _UNRESOLVED * abs(self._start.values.objective)

    @staticmethod
    def _blames_pde(fit: Fit) -> bool:
        return fit.of_pde > min(fit.of_objective / 10, _TRUSTED)

    def _polished(self, plain: Accepted, fit: Fit) -> Accepted | None:
        """The point after one linear solve for the state. None if the state then changes much at
        any node, or the merit function rises by more than _SETBACK."""
        if self._simulator is None or fit.remainder is None:
            return plain
        x, start, comm = plain.x, self._start, self._problem.state.comm
        # The linear solve's own error counts too: where nothing is observed, it may be large.
        dx = self._merit.dx
        unsolved = start.values.gradient.p + self._merit.derivatives.gradient_change(dx.f, dx.u).p
        unsolved -= (1 - self._feasible_part) * start.values.gradient.p
        change = self._simulator.state_change(start.x, fit.remainder + plain.length * unsolved)
        size, moved, changed = (largest(comm, np.abs(u)) for u in (x.u, x.u - start.x.u, change))
        if _POLISH * moved < changed <= _UNRESOLVED * size:
            return plain  # only the multipliers move, as where all controls are held
        if changed > _POLISH * moved:
            return None
        values = self._problem.evaluate(x := x._replace(u=x.u + change))
        end = plain._replace(x=x, values=values)
        rise = self._value(end) - self._value(Accepted(start.x, start.values))
        passes = is_finite(self._problem, values) and rise <= _SETBACK * abs(start.values.objective)
        return end if passes else None

    def _candidate(self, plain: Accepted) -> Accepted | None:
        """The point at which the merit function is compared."""
        end = plain._replace(modelled=False)
        if self._simulator is not None:
            if (x := self._simulator.solve(plain.x, self._start.x.u)) is None:
                return None
            end = end._replace(x=x, values=self._problem.evaluate(x), on_pde=True)
        return end if is_finite(self._problem, end.values) else None

    def _value(self, end: Accepted) -> float:
        return self._merit.value(end.x, end.values, self._bounds, self._simulator is not None)

    @cached_property
    def _origin(self) -> Accepted:
        start = Accepted(self._start.x, self._start.values, 0.0, modelled=False, curved=True)
        return start if self._start.on_pde else self._candidate(start) or start

    @cached_property
    def _at_origin(self) -> float:
        return self._value(self._origin)

    def _lengthened(self, end: Accepted) -> Accepted:
        """A Hessian that was made convex stops the step short of where J stops falling."""
        fall = end.values.objective - self._start.values.objective
        # A parabola is lower at twice the length if its fall is over 2/3 of that of its tangent.
        if not fall < 2 / 3 * self._merit.slope(end.x) < 0:
            return end
        for length in _LONGER:
            longer = self._candidate(end._replace(x=self._at(length)[0]._replace(p=end.x.p)))
            if longer is None or longer.values.objective >= end.values.objective:
                break
            end = longer
        return end

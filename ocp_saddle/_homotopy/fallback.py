"""Decides when to turn from active sets to the barrier, and when to turn back."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._precondition.scales import Scales
from .barrier import centred, duality_gap
from .control import StepControl
from .iterate import Iterate, Problem
from .optimality import Optimality

_SETBACKS = 3  # steps without progress in which no fewer nodes changed sides
_PATIENCE = 12  # steps without progress, of any kind
_BARRIER_FLOOR = 1e-8  # below this residual, only active sets make headway
_STRIKES = 2  # active-set steps that fail to halve the barrier's residual


class _Mark(NamedTuple):
    """A point to return to."""

    iterate: Iterate
    residual: float
    lam: float


class Fallback:
    """Its methods set lambda, and return the iterate to go on from if that is another one."""

    def __init__(
        self, problem: Problem, control: StepControl, start: Iterate, convex: bool, reach: bool
    ) -> None:
        """`reach` says that the control can hold the state at a bound on any set of nodes."""
        self._problem, self._control, self._convex, self._reach = problem, control, convex, reach
        self._best = _Mark(start, np.inf, control.lam)
        self._paused: _Mark | None = None  # the barrier, while active sets try to finish
        self._hand_over_below, self._strikes = 1e-2, 0
        self._residual_to_beat, self._changes = np.inf, np.inf
        self._idle_steps = self._setbacks = 0
        self.used = False

    @property
    def ready(self) -> bool:
        """Whether the barrier can still gain on the active sets."""
        return self._paused is None or self._hand_over_below > _BARRIER_FLOOR

    def after_step(
        self, iterate: Iterate, optimality: Optimality, scales: Scales, changes: int, linear: bool
    ) -> Iterate | None:
        """`linear` says that the active sets, and not the nonlinearity, set the pace."""
        here = _Mark(iterate, optimality.residual, self._control.lam)
        if iterate.slacks is not None:
            return self._hand_over(here, optimality, scales) if linear else None
        if self._paused is not None:
            return self._resume_unless_better(self._paused, here)
        if (
            here.residual < self._best.residual
            or not self._problem.linear_pde
            and not self._explodes(iterate, scales, False)
        ):
            self._best = here
        stalled = self._stalls(here.residual, changes)
        if self._reach and here.lam > scales.sharp_lambda:
            # While the bound is soft the residual hovers, though the active set closes in.
            stalled, self._residual_to_beat = False, np.inf
        if changes and (stalled or linear and self._explodes(iterate, scales, linear)):
            return self.start_barrier(scales)
        return None

    @property
    def handed_over(self) -> bool:
        return self._paused is not None

    def remember(self, iterate, optimality) -> None:
        if optimality.residual < self._best.residual:
            self._best = _Mark(iterate, optimality.residual, self._control.lam)

    def after_rejection(self, iterate: Iterate) -> Iterate | None:
        if self._paused is None or iterate.slacks is not None:
            return None
        self._control.lam = self._paused.lam
        return self._paused.iterate

    def start_barrier(self, scales: Scales) -> Iterate:
        self.used = True
        self._control.lam = scales.sharp_lambda if self._convex else max(self._best.lam, 1e-2)
        best = self._best.iterate
        values = best.values
        size = scales.primal_norm(best.x) + scales.gradient_norm(
            values.objective_by_f, values.objective_by_u
        )
        gap = (float(os.environ.get("SZ", 0.1)) * size) ** 2 or 1.0
        gap = min(gap, float(os.environ.get("GAP", 0.1)) * abs(values.objective) or gap)
        return centred(self._problem, best, scales, gap)

    def _explodes(self, iterate: Iterate, scales: Scales, linear: bool) -> bool:
        """The mark of an active set that asks for more than the control can do."""
        best = self._best.iterate.x
        if linear and scales.primal_norm(iterate.x) > 10 * scales.primal_norm(best):
            return True
        return scales.norm(iterate.x) > 1e3 * scales.norm(best)

    def _stalls(self, residual: float, changes: int) -> bool:
        if residual < 0.7 * self._residual_to_beat:
            self._residual_to_beat, self._idle_steps, self._setbacks = residual, 0, 0
        else:
            self._idle_steps += 1
            if changes > 0.9 * self._changes:
                self._setbacks += 1
                self._control.tighten()
        self._changes = changes
        return self._setbacks >= _SETBACKS or self._idle_steps >= _PATIENCE

    def _hand_over(self, here: _Mark, optimality: Optimality, scales: Scales) -> Iterate | None:
        """Near the solution, active sets finish sooner than the barrier."""
        gap = duality_gap(scales.state.comm, here.iterate) / (
            abs(here.iterate.values.objective) or 1e-300
        )
        if here.residual >= self._hand_over_below and (self.handed_over or gap > 1e-7):
            return None
        self._paused, self._strikes, self._hand_over_below = here, 0, here.residual / 100
        self._control.sharpen(scales)
        return replace(here.iterate, x=optimality.x, values=optimality.values, slacks=None)

    def _resume_unless_better(self, paused: _Mark, here: _Mark) -> Iterate | None:
        if here.residual <= 0.5 * paused.residual:
            self._paused = paused._replace(residual=here.residual)
            return None
        self._strikes += 1
        if self._strikes < _STRIKES:
            return None
        self._control.lam = paused.lam
        return paused.iterate

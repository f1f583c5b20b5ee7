"""Decides when to turn from active sets to the barrier, and when to turn back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.algebra import total
from .._problem.protocol import Problem
from .damping import SMALL, StepControl
from .iterate import Iterate
from .point import Point
from .steps.slacks import centred, distances, objective_size, relative_gap, resolved_gap
from .steps.step import Rejected, Taken

# How long active sets may try. More keeps more problems out of the barrier, and delays the others.
_PROGRESS = 0.7  # the share of the residual that a step must get below
_SETBACKS = 3  # steps without progress in which no fewer nodes changed sides
_PATIENCE = 12  # steps without progress, of any kind
_STRIKES = 2  # steps after the barrier that fail to halve its residual
_RUNAWAY = 1e3  # a growth of |(f, u, p)| that shows active sets which no control can meet

# The barrier's first sum of s z, over the objective's size. More costs steps; less cuts them short.
_CONVEX, _NOT_CONVEX = 10.0, 0.1
_WARM = 10.0  # the same after a refinement, over `resolved_gap`, by which the state has moved
# Active sets take over from the barrier at this residual or relative gap. If they fail, they try
# again at a hundredth of that residual.
_HAND_OVER_RESIDUAL, _HAND_OVER_GAP = 1e-2, 1e-7


class _Mark(NamedTuple):
    """A point to return to."""

    iterate: Iterate
    residual: float
    lam: float


class Switching:
    """Its methods set lambda, and return the iterate to go on from if that is another one."""

    def __init__(self, problem: Problem, control: StepControl, start: Point, reach: bool) -> None:
        """`reach` says that the control can hold the state at a bound on any set of nodes."""
        self._problem, self._control, self._reach = problem, control, reach
        self._best = _Mark(start.iterate, np.inf, control.lam)
        self._paused: _Mark | None = None  # the barrier, while active sets try to finish
        self._hand_over_below, self._strikes = _HAND_OVER_RESIDUAL, 0
        self._residual_to_beat, self._changes = np.inf, np.inf
        self._idle_steps = self._setbacks = 0
        # Equations alone leave the barrier no slack to work on.
        pairs = zip((problem.control, problem.state), start.x[:2], strict=True)
        slacks = [np.sum(distances(nodes, at)[1]) for nodes, at in pairs]
        self._has_inequalities = total(problem.state.comm, slacks) > 0

    @property
    def handed_over(self) -> bool:
        """Whether active sets have had a try after the barrier."""
        return self._paused is not None

    def may_conflict(self, iterate: Iterate) -> bool:
        """Whether active sets hold the state where the control may be unable to."""
        if iterate.slacks is not None or self._reach or not self._has_inequalities:
            return False
        state, held = self._problem.state, iterate.active.u != 0
        # A few constraints leave an unbounded control all the room that they need.
        return (
            total(state.comm, held if self._problem.control.bounded else held & ~state.border) > 0
        )

    @property
    def starts_in_barrier(self) -> bool:
        """A step that ignores a constraint can take a nonlinear problem far from any optimum."""
        state = self._problem.state
        has_room = total(state.comm, state.border & (state.lower < state.upper)) > 0
        may_conflict = self._problem.control.bounded and len(state.layout.parts) > 1
        return (has_room or may_conflict) and not self._problem.linear_pde

    def start_barrier(self, point: Point, iterate: Iterate, warm: bool = False) -> Iterate | None:
        if not self._has_inequalities:
            return None
        scales = point.scales
        convex = self._problem.linear_pde and point.derivatives.evidently_convex
        self._control.lam = scales.sharp_lambda if convex or warm else max(self._best.lam, SMALL)
        gap = _CONVEX if convex else _NOT_CONVEX
        gap = min(_WARM * resolved_gap(self._problem), gap) if warm else gap
        return centred(self._problem, iterate, scales, gap * objective_size(iterate, scales), warm)

    def after_rejection(self, point: Point, step: Rejected) -> Iterate | None:
        if point.iterate.slacks is not None:
            return None
        if self._paused is not None:
            return self._resume(self._paused)
        return self.start_barrier(point, self._best.iterate) if step.conflicting else None

    def after_step(self, point: Point, step: Taken, changes: int, cold: bool) -> Iterate | None:
        """`cold` says that the active sets did not start from those of a solution."""
        iterate, end = point.iterate, step.end
        here = _Mark(iterate, point.residual, self._control.lam)
        if iterate.slacks is not None:
            return None if iterate.hindered else self._hand_over(point, here)
        if self._paused is not None:
            return self._resume_unless_better(self._paused, here, changes)
        if cold and self.may_conflict(iterate):
            return self.start_barrier(point, iterate)
        runaway = point.scales.norm(iterate.x) > _RUNAWAY * point.scales.norm(self._best.iterate.x)
        if here.residual < self._best.residual or (end.on_pde and not runaway):
            self._best = here
        if not (end.modelled or self._problem.state.bounded):
            return None  # the objective has fallen, and the nonlinearity sets the pace
        stalled = self._stalls(here.residual, changes)
        if self._reach and here.lam > point.scales.sharp_lambda:
            # While the bound is soft, the residual stays level even as the active set converges.
            stalled, self._residual_to_beat = False, np.inf
        explodes = runaway and not iterate.hindered and self._best is not here
        # Unchanged sets also call for the barrier, if they hold a state that no step can move.
        stuck = self.may_conflict(iterate) and iterate.hindered
        if (changes or stuck) and (stalled or explodes):
            return self.start_barrier(point, self._best.iterate)
        return None

    def _stalls(self, residual: float, changes: int) -> bool:
        if residual < _PROGRESS * self._residual_to_beat:
            self._residual_to_beat, self._idle_steps, self._setbacks = residual, 0, 0
        else:
            self._idle_steps += 1
            if changes > 0.9 * self._changes:
                self._setbacks += 1
                self._control.tighten()
        self._changes = changes
        return self._setbacks >= _SETBACKS or self._idle_steps >= _PATIENCE

    def _hand_over(self, point: Point, here: _Mark) -> Iterate | None:
        """Near the solution, active sets finish sooner than the barrier, and on the bounds."""
        overdue = (
            not self.handed_over and relative_gap(self._problem, here.iterate) < _HAND_OVER_GAP
        )
        if here.residual >= self._hand_over_below and not overdue:
            return None
        self._paused, self._strikes, self._changes = here, 0, 0
        self._hand_over_below = min(here.residual, self._hand_over_below) / 100
        self._control.sharpen(point.scales)
        at = here.iterate
        nu = -at.values.gradient.u * (at.active.u != 0)
        return replace(at, x=point.x, nu=nu, values=point.values, slacks=None, on_pde=False)

    def _resume_unless_better(self, paused: _Mark, here: _Mark, changes: int) -> Iterate | None:
        """Active sets go on while they halve the residual, or the number of nodes that move."""
        if here.residual <= paused.residual / 2:
            self._paused = paused._replace(residual=here.residual)
        elif not 0 < 2 * changes <= self._changes:
            self._strikes += 1
        self._changes = changes
        return self._resume(paused) if self._strikes >= _STRIKES else None

    def _resume(self, paused: _Mark) -> Iterate:
        self._control.lam = paused.lam
        return paused.iterate

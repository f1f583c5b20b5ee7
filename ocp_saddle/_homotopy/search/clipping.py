"""Cuts a step's control off at its bounds, and makes up for that in the constraints.

Otherwise a step that moves material from one place to another, and is cut in one of the two,
breaks a budget that the merit function believes to hold.
"""

import numpy as np

from ..._base.algebra import Array, times
from ..._problem.derivatives import Linearisation

_ROUNDS = 30  # of Newton's method for the shifts. Each finds more of the nodes that are cut
_FLAT = 1e-3  # the slope that a cut node counts for, so that Newton's method has one
_MET = 1e-3  # of the first defect


class Clipping:
    def __init__(self, derivatives: Linearisation, room: tuple[Array, Array], give: Array) -> None:
        """`give` says how readily each node moves, so that those near a bound stay there."""
        self._give = give
        self._room, self._control, state = room, derivatives.control, derivatives.state
        count = sum(part.sizes[1] for part in state.layout.parts[1:])
        self._rows = np.zeros((count, len(self._control.free)))  # the constraints' part of B
        for k, row in enumerate(self._rows):
            unit = np.zeros(len(state.free))
            unit[np.flatnonzero(state.border)[k : k + 1]] = 1.0
            row[:] = times(derivatives.B, unit, transpose=True) * self._control.free

    def of(self, f: Array) -> Array:
        """The nearest control within the room that the constraints cannot tell from f."""
        comm, rows, clipped = self._control.comm, self._rows, np.clip(f, *self._room)
        if not len(rows):
            return clipped
        directions, total = rows * self._give, comm.allreduce
        shift, defect = np.zeros(len(rows)), total(rows @ (f - clipped))
        goal, length = _MET * np.linalg.norm(defect), 1.0
        for _ in range(_ROUNDS):
            if np.linalg.norm(defect) <= goal:
                break
            uncut = clipped == f + shift @ directions
            slopes = total((rows * (uncut + _FLAT)) @ directions.T)
            tried = shift + length * np.linalg.lstsq(slopes, defect, rcond=None)[0]
            candidate = np.clip(f + tried @ directions, *self._room)
            if np.linalg.norm(left := total(rows @ (f - candidate))) < np.linalg.norm(defect):
                shift, clipped, defect, length = tried, candidate, left, 1.0
            else:
                length /= 4
        return clipped

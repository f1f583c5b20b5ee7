"""Evidence that no point meets the PDE, the constraints and the bounds."""

import numpy as np

from .._base.algebra import NOISE, Array, Scope, dot, magnitudes, times, total
from .._base.fields import Evaluation, Fields
from .._problem.derivatives import Linearisation
from .._problem.protocol import Problem
from .groups import Groups

# A solution this many times the size of the iterate is taken not to exist. More costs steps.
OUT_OF_REACH = 1e7
_HELD = 1e-3  # of the room between its bounds: a control this near to one is held by it


def separates(
    problem: Problem, x: Fields, values: Evaluation, derivatives: Linearisation, p: Array
) -> bool:
    """Farkas's lemma: whether p . r stays positive for all controls and states within reach.

    That is a proof for linear rows. For others it shows a local minimum of p . r, and only if the
    slopes are there and cancel, or are held by bounds: where they vanish, x may be a maximum.
    """
    comm, control = problem.state.comm, problem.control
    slopes = [times(A, p, transpose=True) for A in (derivatives.B, derivatives.K)]
    gains, sizes, rooms = [], [], []
    for nodes, at, slope in zip((control, problem.state), x[:2], slopes, strict=True):
        groups = Groups(nodes)
        sizes.append(groups.spread(groups.typical(at)))
        reach = OUT_OF_REACH * np.maximum(sizes[-1], nodes.typical(at))
        room = np.where(slope > 0, at - nodes.lower, nodes.upper - at)
        room = np.minimum(room, np.where(reach > 0, reach, np.inf))
        rooms.append(np.where(nodes.free & (slope != 0), room, 0.0))
        gains.append(np.abs(slope) * rooms[-1])
    least = dot(comm, p, values.gradient.p) - sum(total(comm, gain) for gain in gains)
    if not least > 0:
        return False
    border = problem.state.border
    with Scope() as scope:
        B, K = (scope.own(magnitudes(A)) for A in (derivatives.B, derivatives.K))
        by_control, by_state = times(B, sizes[0]), times(K, sizes[1] * ~border)
    of_values = np.abs(derivatives.K_diagonal * x.u) * border
    if not least > NOISE * dot(comm, np.abs(p), by_control + by_state + of_values):
        return False
    if problem.linear_pde:
        return True
    width = control.upper - control.lower
    is_held = control.free & (rooms[0] <= _HELD * np.where(np.isfinite(width), width, sizes[0]))
    held = np.where(is_held & (slopes[0] != 0), width, 0.0)
    grip = dot(comm, np.abs(p), by_control + by_state * border) + dot(comm, np.abs(slopes[0]), held)
    return bool(total(comm, gains[0]) < grip)

"""Which nodes the bounds hold, and with what force."""

import numpy as np

from .._base.algebra import Array
from .._base.fields import ActiveSet, Fields, Nodes
from .protocol import Problem


def pinned(problem: Problem) -> ActiveSet:
    """The nodes whose two bounds coincide."""
    f, u = ((n.lower == n.upper).astype(np.int8) for n in (problem.control, problem.state))
    return ActiveSet(f, u)


def multipliers(problem: Problem, x: Fields, gradient: Fields) -> Fields:
    """The part of the gradient that the bounds hold back, assembled. The last part is zero."""
    f, u = (
        np.where(((at >= n.upper) & (slope < 0)) | ((at <= n.lower) & (slope > 0)), -slope, 0.0)
        for n, at, slope in zip((problem.control, problem.state), x[:2], gradient[:2], strict=True)
    )
    return Fields(f, u, np.broadcast_to(0.0, len(x.p)))


def held_at_bounds(problem: Problem, x: Fields, gradient: Fields) -> ActiveSet:
    """The nodes that are on a bound and pushed against it, or that have no room at all."""
    pairs = zip(multipliers(problem, x, gradient)[:2], pinned(problem), strict=True)
    return ActiveSet(*(np.where(m != 0, np.sign(m), fixed).astype(np.int8) for m, fixed in pairs))


def sides_held(x: Array, lower: Array, upper: Array, gradient: Array, control: Nodes) -> Array:
    """+1 or -1 beyond a bound, or on it and pushed outwards. So no node jumps between the bounds.

    The arrays begin with the entries of `control`.
    """
    at_upper = (x > upper) | ((x == upper) & (gradient < 0))
    at_lower = (x < lower) | ((x == lower) & ((gradient > 0) | (x == upper)))
    for plus, minus in control.layout.twins:
        # Of an L1 term's two signs only one is free: both at once would have no curvature.
        split = control.free[minus]
        above, below = (x[own] - np.where(split, lower[own], 0.0) for own in (plus, minus))
        is_positive = (above > below) | ((above == below) & (gradient[plus] < gradient[minus]))
        at_lower[plus] |= split & ~is_positive
        at_lower[minus] |= split & is_positive
    return np.where(at_upper, 1, np.where(at_lower, -1, 0)).astype(np.int8)

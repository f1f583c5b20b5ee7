"""The barrier's variables: a slack s > 0 and a multiplier z > 0 for each finite bound."""

from dataclasses import replace

import numpy as np

from ..._base.algebra import Array, largest, ratio, total
from ..._base.fields import NO_BOUND, ActiveSet, Nodes
from ..._problem.held import pinned
from ..._problem.protocol import Problem
from ..._problem.scales import Scales
from ..._step.blocks import Damping
from ..iterate import Iterate, Slacks

SIDES = np.array([[-1.0], [1.0]])  # the rows of Slacks: lower bound, upper bound
# The longest step, over the one that takes the first s or z to zero. More leaves larger residuals.
OVERSHOOT = 2.0
# Steps for which the last change of z / s is taken to go on. With none, a bound that is nearly
# reached passes for active; with many, chance decides once z / s has stopped changing.
_AHEAD = 2
_INSET = 0.1  # the most that a first control is moved from a bound, as a share of upper - lower


def distances(nodes: Nodes, x: Array) -> tuple[Array, Array]:
    """To each bound, and which bounds exist. Where two coincide there is no room for slacks."""
    both = np.array([x - nodes.lower, nodes.upper - x])
    exists = (np.abs(both) < NO_BOUND) & (nodes.lower < nodes.upper)
    return np.where(exists, both, 1.0), exists


def centred(problem: Problem, iterate: Iterate, scales: Scales, gap: float, warm: bool) -> Iterate:
    """A start whose products s z are equal, and add up to about `gap`.

    A `warm` start trusts the iterate's multipliers, and so stays nearer to the active bounds.
    """
    control, state, x = problem.control, problem.state, iterate.x
    gradient, moved, slacks = iterate.values.gradient, [], []
    for nodes, at, slope, weight in (
        (control, x.f, gradient.f, scales.w_f),
        (state, x.u, -iterate.nu, scales.w_u),
    ):
        product, margin = gap * nodes.lumped / nodes.volume, np.sqrt(gap / (weight * nodes.volume))
        margin = product / (product / margin + warm * np.maximum(-SIDES * slope, 0.0))
        if nodes is control:  # the control stays within its bounds, as the forms may need that
            inset = np.minimum(margin, _INSET * (control.upper - control.lower))
            at, margin = np.clip(at, control.lower + inset[0], control.upper - inset[1]), 0.0
        elif not warm:
            margin = np.maximum(margin, largest(state.comm, np.abs(at - state.clip(at))))
        room, exists = distances(nodes, at)
        s = np.maximum(np.abs(room), margin) + (room == 0) * (nodes is control) * np.spacing(
            np.abs(at)
        )
        moved.append(at)
        slacks.append(Slacks(s, exists * product / s, (room - s) * exists))
    x = x._replace(f=moved[0])
    return Iterate(x, x.p, 0 * x.u, pinned(problem), problem.evaluate(x), (slacks[0], slacks[1]))


def recentred(old: Slacks, new: Slacks, least: Array) -> Slacks:
    """`new`, with s and z raised wherever s z is below `least` or either is not positive.

    Both rise by the same share of their old values, which is the projection of Chen, Harker,
    Kanzow and Smale. The next step removes the residuals that this leaves.
    """
    a, b, product = new.s / old.s, ratio(new.z, old.z), ratio(least, old.s * old.z)
    larger = (np.sqrt((a - b) ** 2 + 4 * product) + np.abs(a - b)) / 2
    smaller = ratio(product, np.minimum(larger, 1 + OVERSHOOT))  # or short steps would grow z / s
    s = old.s * np.maximum(a, np.where(a > b, larger, smaller))
    z = old.z * np.maximum(b, np.where(a > b, smaller, larger))
    return Slacks(s, z, new.gap + new.s - s)


def objective_size(iterate: Iterate, scales: Scales) -> float:
    """The objective may hold a large constant, and the state a large offset: the smaller counts."""
    values = iterate.values
    slope = scales.gradient_norm(values.objective_by_f, values.objective_by_u)
    sizes = ((scales.primal_norm(iterate.x) + slope) ** 2 / 10, abs(values.objective))
    return min((size for size in sizes if size > 0), default=1.0)


def duality_gap(problem: Problem, iterate: Iterate) -> float:
    """The sum of the products s z."""
    assert iterate.slacks is not None
    return total(problem.state.comm, [np.sum(s * z) for s, z, _ in iterate.slacks])


def relative_gap(problem: Problem, iterate: Iterate) -> float:
    gap = duality_gap(problem, iterate)
    return gap / max(abs(iterate.values.objective), gap * np.finfo(float).eps) if gap else 0.0


def resolved_gap(problem: Problem) -> float:
    """(2 h / L)^2: about the relative gap that the error of this mesh is worth."""
    state = problem.state
    return float(4 * (state.steps / max(state.count, 1)) ** (2 / state.dimension))


def stiffness(slacks: Slacks) -> Array:
    """z / s: what the two bounds add to the diagonal of the step's matrix."""
    return np.asarray(np.sum(slacks.z / slacks.s, axis=0))


def with_barrier(damping: Damping, iterate: Iterate) -> Damping:
    assert iterate.slacks is not None
    on_f, on_u = map(stiffness, iterate.slacks)
    return replace(damping, f=damping.f + on_f, u=damping.u + on_u)


def likely_active(
    problem: Problem, before: tuple[Slacks, Slacks], after: tuple[Slacks, Slacks], scales: Scales
) -> ActiveSet:
    """A bound counts as active where z / s will soon outweigh the problem's own curvature."""
    curvatures = (
        scales.sharp_control_lambda * scales.w_f * problem.control.lumped,
        scales.w_u / scales.sharp_state_lambda * problem.state.lumped,
    )
    sides = []
    for old, new, curvature, fixed in zip(before, after, curvatures, pinned(problem), strict=True):
        now = new.z / new.s
        lower, upper = now * ratio(now, old.z / old.s) ** _AHEAD
        side = np.sign(upper - lower) * (np.maximum(lower, upper) > curvature)
        sides.append(side.astype(np.int8) + fixed)
    return ActiveSet(*sides)

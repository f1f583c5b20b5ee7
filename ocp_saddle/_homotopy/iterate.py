"""A point of the homotopy with its active set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.algebra import Array
from .._base.fields import ActiveSet, Evaluation, Fields, Nodes
from .._problem.held import sides_held
from .._problem.protocol import Problem


class Slacks(NamedTuple):
    """The barrier's variables for one unknown, with a row for the lower and the upper bound."""

    s: Array
    z: Array  # zero where there is no bound
    gap: Array  # distance to the bound minus s


@dataclass(frozen=True)
class Iterate:
    """`x.p` is the augmented adjoint y + rho M_Y^-1 r; `nu` is the assembled state multiplier."""

    x: Fields
    y: Array
    nu: Array
    active: ActiveSet
    values: Evaluation
    slacks: tuple[Slacks, Slacks] | None = None  # for control and state, in the barrier
    on_pde: bool = False  # the state was solved for at this control
    hindered: bool = False  # the step to here did not follow its model to the end


def control_active_set(nodes: Nodes, f: Array, gradient: Array) -> Array:
    return sides_held(f, nodes.lower, nodes.upper, gradient, nodes)


def state_active_set(nodes: Nodes, u: Array, nu: Array, before: Array) -> Array:
    """Active nodes stay so while their multiplier has its sign; others join when out of bounds."""
    violated = (u > nodes.upper).astype(np.int8) - (u < nodes.lower)
    kept = np.where(nodes.lower == nodes.upper, np.where(nu < 0, -1, 1), before * (before * nu > 0))
    return np.where(before != 0, kept, violated).astype(np.int8)


def on_bounds(problem: Problem, iterate: Iterate) -> Fields:
    """The point that is reported: within all bounds, and exactly on those that are active."""
    f, u, p = iterate.x
    if iterate.slacks is not None:
        f = problem.control.bound_at(iterate.active.f, f)
    u = problem.state.bound_at(iterate.active.u, u)
    return Fields(problem.control.clip(f), problem.state.clip(u), p)

"""Evidence that a problem has no optimum. None of it rests on an estimated scale."""

from typing import NamedTuple

import numpy as np

from .._base.algebra import EPSILON, Array, dot, largest
from .._base.errors import ConvergenceError, InfeasibleError, UnboundedError
from .._base.fields import Fields, Nodes
from .._precondition.linearisation import Linearisation
from .iterate import Iterate, Problem

# A solution that is this many times the size of the iterate is taken not to exist. More costs steps.
_OUT_OF_REACH = 1e7
_CONFIRMATIONS = 3  # steps in a row, where the evidence is from a linearisation


class Verdict(NamedTuple):
    error: type[ConvergenceError]
    reason: str


class Diagnosis:
    """Follows the iterates of one run."""

    def __init__(self, problem: Problem, start: Iterate, feasible: bool) -> None:
        """`feasible` says that a point is known which solves the PDE within the bounds."""
        self._problem, self._feasible, self._comm = problem, feasible, problem.state.comm
        self._before, self._objective_size = start, abs(start.values.objective)
        self._steps = self._signs = 0

    def of(
        self, iterate: Iterate, derivatives: Linearisation, blocked: Fields | None
    ) -> Verdict | None:
        """`blocked` is a step that the barrier could not take. Its adjoint is evidence too."""
        before, self._before = self._before, iterate
        if iterate is before and blocked is None:
            return None
        self._steps += 1
        if self._steps == 1:
            self._objective_size += abs(iterate.values.objective)
        if self._falls_for_ever(before, iterate, derivatives):
            return Verdict(
                UnboundedError,
                "the problem is unbounded, as the objective falls without limit; check its signs, "
                "or add a cost or bounds",
            )
        adjoints = [iterate.x.p, *([] if blocked is None else [blocked.p])]
        separated = not self._feasible and any(
            self._separates(p, iterate, derivatives) for p in adjoints
        )
        self._signs = self._signs + 1 if separated else 0
        if self._signs >= (1 if self._problem.linear_pde else _CONFIRMATIONS):
            return Verdict(
                InfeasibleError,
                "the problem is infeasible: a weighted sum of the PDE's equations cannot vanish "
                f"within the bounds{'' if self._problem.linear_pde else ', near the last iterate'}",
            )
        return None

    def _falls_for_ever(self, before: Iterate, now: Iterate, derivatives: Linearisation) -> bool:
        """Far down, on the PDE, and heading on with neither a bound nor curvature in the way."""
        objective, problem = now.values.objective, self._problem
        if objective > min(-_OUT_OF_REACH * self._objective_size, before.values.objective):
            return False
        if abs(dot(self._comm, now.x.p, now.values.gradient.p)) > 0.1 * abs(objective):
            return False
        d = now.x.plus(before.x, -1.0)
        by_f, by_u = derivatives.hessian_times(d.f, d.u)
        curvature = dot(self._comm, d.f, by_f) + dot(self._comm, d.u, by_u)
        if curvature * _OUT_OF_REACH > before.values.objective - objective:
            return False
        return _is_open(problem.control, d.f) and _is_open(problem.state, d.u)

    def _separates(self, p: Array, iterate: Iterate, derivatives: Linearisation) -> bool:
        """Farkas's lemma: whether p . r stays positive for all controls and states in reach."""
        x, problem = iterate.x, self._problem
        zero = Fields(0 * x.f, 0 * x.u, p)
        slopes = derivatives.full_change(zero)
        least, open_slope = dot(self._comm, p, iterate.values.gradient.p), 0.0
        for nodes, values, slope in (
            (problem.control, x.f, slopes.f),
            (problem.state, x.u, slopes.u),
        ):
            slope = slope * nodes.free
            reach = _OUT_OF_REACH * nodes.typical(values)
            room = np.where(slope > 0, values - nodes.lower, nodes.upper - values)
            if reach == 0:
                reach, open_slope = (
                    1e300,
                    open_slope + largest(self._comm, np.abs(slope) * np.isinf(room)),
                )
            least -= dot(
                self._comm, np.abs(slope), np.where(slope != 0, np.minimum(room, reach), 0.0)
            )
        rounding = 100 * EPSILON * dot(self._comm, np.abs(p), derivatives.rows.terms(x).p)
        return least > rounding and open_slope == 0


def _is_open(nodes: Nodes, direction: Array) -> bool:
    """Whether all but a negligible part of the direction leads away from the bounds."""
    bounded = np.isfinite(np.where(direction > 0, nodes.upper, nodes.lower))
    return nodes.norm(direction * bounded) <= 1e-3 * nodes.norm(direction)

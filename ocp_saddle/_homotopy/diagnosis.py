"""Evidence that a problem has no optimum. None of it rests on an estimated scale."""

from collections.abc import Iterator

import numpy as np

from .._base.algebra import Array, dot, total
from .._base.errors import InfeasibleError, UnboundedError
from .._base.fields import Nodes
from .._pde.newton import Simulator
from .._problem.protocol import Problem
from .._verdict.infeasibility import OUT_OF_REACH, separates
from .._verdict.method import Verdict
from .iterate import Iterate
from .point import Point
from .steps.slacks import SIDES
from .steps.step import Taken

_CONFIRMATIONS = 3  # successive steps that must give evidence, if the problem is nonlinear
_JAMMED = 0.1  # part of a barrier step, below which it is worth a solve to look for evidence
_EXACT = 1e-3 / OUT_OF_REACH  # the tolerance of that solve
_ON_PDE = 0.1  # the most of the objective's fall that may be owed to the PDE's residual


def negative_weights(point: Point) -> str | None:
    """Names a part of the objective that is concave throughout: most often a slip of the sign."""
    derivatives = point.derivatives
    for name, block, nodes in (
        ("the control's cost", derivatives.H_ff, derivatives.control),
        ("the state's term", derivatives.H_uu, derivatives.state),
    ):
        diagonal = block.without_pde.exact_diagonal[nodes.free]
        if total(nodes.comm, diagonal < 0) and not total(nodes.comm, diagonal > 0):
            return f"{name} in the objective has a negative weight"
    return None


class Diagnosis:
    """Follows the iterates of one run."""

    def __init__(
        self, problem: Problem, simulator: Simulator, start: Iterate, feasible: bool
    ) -> None:
        """`feasible` says that a point is known which solves the PDE within the bounds."""
        self._problem, self._feasible, self._comm = problem, feasible, problem.state.comm
        self._objectives = [abs(start.values.objective)]
        self._simulator, self._signs = simulator, 0

    def of_step(self, before: Iterate, point: Point, lam: float, step: Taken) -> Verdict | None:
        if len(self._objectives) == 1:  # what the first step would have reached with lambda = 1
            self._objectives.append(abs(point.iterate.values.objective) * min(lam, 1.0))
        if self._falls_for_ever(before, point):
            reason = "the problem is unbounded, as the objective falls without limit"
            return Verdict(UnboundedError, f"{reason}; check its signs, or add a cost or bounds")
        self._feasible = self._feasible or self._is_feasible(point.iterate)
        candidates = () if self._feasible else self._adjoints(point, step)
        at = (self._problem, point.iterate.x, point.iterate.values, point.derivatives)
        separated = any(separates(*at, p) for p in candidates)
        self._signs = self._signs + 1 if separated else 0
        if self._signs < (1 if self._problem.linear_pde else _CONFIRMATIONS):
            return None
        where = "" if self._problem.linear_pde else ", near the last iterate"
        reason = f"a weighted sum of the PDE's equations cannot vanish within the bounds{where}"
        return Verdict(InfeasibleError, f"the problem is infeasible, as {reason}")

    def _is_feasible(self, iterate: Iterate) -> bool:
        """One feasible iterate rules out the verdict "infeasible" for the rest of the run."""
        nodes = (self._problem.control, self._problem.state)
        outside = [np.any(at != n.clip(at)) for n, at in zip(nodes, iterate.x[:2], strict=True)]
        return iterate.on_pde and total(self._comm, outside) == 0

    def _adjoints(self, point: Point, step: Taken) -> Iterator[Array]:
        """Weights for the PDE's equations that may prove it infeasible, the cheapest first."""
        iterate = point.iterate
        yield iterate.x.p
        if step.feasible_part < _JAMMED and iterate.slacks is not None:
            yield step.direction.p
            if self._problem.state.bounded:
                nu = np.sum(SIDES * iterate.slacks[1].z, axis=0)
                yield self._simulator.adjoint_change(iterate.x, nu, _EXACT)

    def _falls_for_ever(self, before: Iterate, point: Point) -> bool:
        """Whether J is far below its start, on the PDE, and neither a bound nor curvature lies
        ahead in the direction of the last step."""
        now, problem = point.iterate, self._problem
        objective, fall = now.values.objective, before.values.objective - now.values.objective
        if objective > -OUT_OF_REACH * sum(self._objectives) or fall <= 0:
            return False
        if abs(dot(self._comm, now.x.p, now.values.gradient.p)) > _ON_PDE * abs(objective):
            return False
        d = now.x.plus(before.x, -1.0)
        by_f, by_u = point.derivatives.hessian_times(d.f, d.u)
        if (dot(self._comm, d.f, by_f) + dot(self._comm, d.u, by_u)) * OUT_OF_REACH > fall:
            return False
        return _is_open(problem.control, d.f) and _is_open(problem.state, d.u)


def _is_open(nodes: Nodes, direction: Array) -> bool:
    """Whether all but a negligible part of the direction leads away from the bounds."""
    bounded = np.isfinite(np.where(direction > 0, nodes.upper, nodes.lower))
    return nodes.norm(direction * bounded) <= nodes.norm(direction) / np.sqrt(OUT_OF_REACH)

"""Tells a minimum from a saddle point, which has the same zero residual."""

import numpy as np

from .._base.fields import ActiveSet, Fields
from .._pde.failures import CurvesDownwards
from .._problem.derivatives import Linearisation
from .._problem.protocol import Problem
from .._problem.scales import Scales
from .._step.blocks import Damping
from .._step.solver import StepSolver
from .damping import NEGLIGIBLE

_RTOL = 1e-3  # of the solve with a random load. Less finds weaker negative curvature, in more time
_LEAVE = 0.1  # the move off a saddle, over the point's norm. More may skip the nearest minimum


def descent_direction(
    solver: StepSolver, derivatives: Linearisation, scales: Scales, active: ActiveSet
) -> Fields | None:
    """A direction along the PDE and the active bounds in which the Lagrangian curves down.

    Conjugate gradients cannot remove white noise without meeting such a direction, if there is one.
    """
    damping = Damping.at(NEGLIGIBLE * scales.sharp_lambda, scales, active.u != 0)
    solver.nest()
    solver.prepare(derivatives, scales, damping, active)
    rng = np.random.default_rng(scales.state.comm.rank)
    # The control's noise brings in the rough directions, and the state's the smooth ones.
    on_f, on_u = (
        np.sqrt(weight * nodes.lumped) * rng.standard_normal(len(nodes.lumped))
        for nodes, weight in ((scales.control, scales.least_cost), (scales.state, scales.w_u))
    )
    try:
        solver.solve(Fields(on_f, on_u, np.zeros_like(on_u)), _RTOL)
    except CurvesDownwards as stop:
        return stop.direction
    return None


def moved_along(direction: Fields, x: Fields, problem: Problem, scales: Scales) -> Fields:
    """A little way from x, in whichever sense the bounds leave more room."""
    length = _LEAVE * (scales.primal_norm(x) or 1.0) / scales.primal_norm(direction)
    ends = [x.plus(direction._replace(p=0 * x.p), sign * length) for sign in (1, -1)]
    ends = [end._replace(f=problem.control.clip(end.f)) for end in ends]
    return max(ends, key=lambda end: scales.primal_norm(end.plus(x, -1.0)))

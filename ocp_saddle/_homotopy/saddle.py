"""Tells a minimum from a saddle point, which has the same zero residual."""

import numpy as np
import scipy.linalg

from .._base.algebra import dot
from .._base.fields import ActiveSet, Fields
from .._precondition.blocks import Damping
from .._precondition.failures import CurvesDownwards
from .._precondition.linearisation import Linearisation
from .._precondition.scales import Scales
from .._precondition.solver import StepSolver
from .control import NEGLIGIBLE
from .iterate import Problem

_DIRECTIONS = 6  # more find weaker negative curvature, at one solve each
_RTOL = 1e-4  # of those solves
_SIGNIFICANT = 1e-2  # of the convex model's curvature; far above the errors of the solves
_SPENT = 1e-4  # the share of a direction that is new, below which the space is exhausted
_LEAVE = 0.1  # of the point's own length. More leaves for sure, but may leave the valley too


def descent_direction(
    solver: StepSolver, derivatives: Linearisation, scales: Scales, active: ActiveSet
) -> Fields | None:
    """A direction along the PDE and the active bounds in which the Lagrangian curves down.

    Solves with the step's matrix span a Krylov space of the inverse reduced Hessian, in which
    negative eigenvalues stand apart from the rest. Rayleigh-Ritz then finds them.
    """
    comm = scales.state.comm
    damping = Damping.at(NEGLIGIBLE * scales.sharp_lambda, scales, active.u != 0)
    solver.prepare(derivatives, scales, damping, active)

    def model_times(z: Fields) -> Fields:
        by_f, by_u = derivatives.model_times(z.f, z.u)
        by_f += scales.least_cost * scales.control.lumped * z.f
        by_u += NEGLIGIBLE * scales.w_u * scales.state.lumped * z.u
        return Fields(by_f + damping.f * z.f, by_u, np.zeros_like(z.p))

    def hessian_times(z: Fields) -> Fields:
        by_f, by_u = derivatives.hessian_times(z.f, z.u)
        return Fields(by_f + damping.f * z.f, by_u + damping.penalty * z.u, damping.p * z.p)

    def pair(z: Fields, loads: Fields) -> float:
        return sum(dot(comm, a, b) for a, b in zip(z, loads, strict=True))

    rng = np.random.default_rng(comm.rank)
    rough = scales.state.lumped * (0.1 + rng.standard_normal(len(scales.state.lumped)))
    loads = Fields(np.zeros_like(damping.f), rough, np.zeros_like(rough))
    basis: list[Fields] = []
    for _ in range(_DIRECTIONS):
        try:
            z = solver.solve(loads, _RTOL)
        except CurvesDownwards as stop:
            return stop.direction
        if solver.nested:  # conjugate gradients have searched a Krylov space of their own
            return None
        before = pair(z, model_times(z))
        for earlier in basis:
            z = z.plus(earlier, -pair(z, model_times(earlier)))
        if (length := pair(z, model_times(z))) <= _SPENT * before:
            break
        basis.append(Fields(*(part / np.sqrt(length) for part in z)))
        loads = model_times(basis[-1])
    if not basis:
        return None
    projected = np.array([[pair(z, image) for z in basis] for image in map(hessian_times, basis)])
    curvatures, weights = scipy.linalg.eigh(projected)
    if curvatures[0] > -_SIGNIFICANT:
        return None
    return Fields(*(weights[:, 0] @ np.array(parts) for parts in zip(*basis, strict=True)))


def moved_along(direction: Fields, x: Fields, problem: Problem, scales: Scales) -> Fields:
    """A little way from x, in whichever sense the bounds leave more room."""
    length = _LEAVE * (scales.primal_norm(x) or 1.0) / scales.primal_norm(direction)
    ends = [x.plus(direction._replace(p=0 * x.p), sign * length) for sign in (1, -1)]
    ends = [end._replace(f=problem.control.clip(end.f)) for end in ends]
    return max(ends, key=lambda end: scales.primal_norm(end.plus(x, -1.0)))

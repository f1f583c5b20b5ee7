"""Conjugate gradients along the PDE, for Hessians that are too far from their convex model.

Each iteration solves the step's system with that model in the Hessian's place, which P_k does well.
"""

from collections.abc import Callable

from ..._base.algebra import dot
from ..._base.fields import Fields
from ..._pde.failures import CurvesDownwards
from ..._problem.derivatives import Linearisation
from ..blocks import Damping

_MOST_ITERATIONS = 50  # more make the step more exact, at one solve of the model each
_MODEL_RTOL = (1e-4, 1e-2)  # of those solves: their errors limit the accuracy of the whole
_FLAT = 1e-4  # of the model's curvature: less than this cannot be told from those errors
_DOWNWARDS = 1e-2  # and this much below zero is beyond doubt


def solve_nested(
    true: Linearisation,
    model: Linearisation,
    damping: Damping,
    solve_model: Callable[[Fields, float], Fields],
    loads: Fields,
    rtol: float,
) -> Fields:
    """The solution for the `true` Hessian, or CurvesDownwards if that has no minimum."""

    def pair(a: Fields, b: Fields) -> float:
        return dot(true.state.comm, a.f, b.f) + dot(true.state.comm, a.u, b.u)

    def energy(of: Linearisation, x: Fields) -> float:
        return pair(x, Fields(*of.hessian_times(x.f, x.u), x.p).plus(damping.times(x)))

    model_rtol = min(max(rtol / 3, _MODEL_RTOL[0]), _MODEL_RTOL[1])
    x = first = solve_model(loads, min(model_rtol, rtol))
    size, direction, before = energy(model, x), x.scaled(0.0), 0.0
    for _ in range(_MOST_ITERATIONS):
        residual = loads.plus(true.full_change(x).plus(damping.times(x)), -1.0)
        z = solve_model(residual._replace(p=0 * x.p), model_rtol)
        # The adjoint takes up the part of the residual that is normal to the PDE.
        x, z = x._replace(p=x.p + z.p), z._replace(p=0 * z.p)
        if (remaining := energy(model, z)) <= max(rtol, model_rtol) ** 2 * size:
            break
        direction, before = z.plus(direction, remaining / before if before else 0.0), remaining
        curvature, modelled = energy(true, direction), energy(model, direction)
        if curvature < -_DOWNWARDS * modelled:
            x = x if pair(x, loads) >= pair(first, loads) else first
            # As far again along that direction, or the steps would crawl away from a saddle point.
            length = min(remaining / -curvature, (abs(energy(model, x)) / modelled) ** 0.5)
            raise CurvesDownwards(x.plus(direction, length), direction)
        if curvature < _FLAT * modelled:
            break
        x = x.plus(direction, remaining / curvature)
        size = max(size, energy(model, x))
    return x

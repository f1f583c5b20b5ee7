"""Conjugate gradients along the PDE, for Hessians that are too far from their convex model.

Each iteration solves the step's system with that model in the Hessian's place, which P_k does well.
"""

from collections.abc import Callable

from .._base.fields import Fields

_MOST_ITERATIONS = 50  # after which the step is as good as its cost allows
_FLAT = 1e-4  # of the model's curvature: less than this cannot be told from the solves' errors
_DOWNWARDS = 1e-2  # and this much below zero is beyond doubt


class CurvesDownwards(Exception):
    """The system is not that of a minimum. `partial` is a step that leads down all the same."""

    def __init__(self, partial: Fields, direction: Fields) -> None:
        self.partial, self.direction = partial, direction


def solve_nested(
    loads: Fields,
    rtol: float,
    solve_model: Callable[[Fields, float], Fields],
    times: Callable[[Fields], Fields],
    energies: Callable[[Fields], tuple[float, float]],
    pair: Callable[[Fields, Fields], float],
) -> Fields:
    """`times` applies the true matrix; `energies` gives a change's true and modelled curvature."""
    inner = min(max(rtol / 3, 1e-4), 1e-2)
    x = first = solve_model(loads, min(inner, rtol))
    size, direction, before = energies(x)[1], x.scaled(0.0), 0.0
    for _ in range(_MOST_ITERATIONS):
        residual = loads.plus(times(x), -1.0)
        z = solve_model(residual._replace(p=0 * x.p), inner)
        # The adjoint takes up the part of the residual that is normal to the PDE.
        x, z = x._replace(p=x.p + z.p), z._replace(p=0 * z.p)
        if (remaining := energies(z)[1]) <= max(rtol, inner) ** 2 * size:
            break
        direction = z.plus(direction, remaining / before if before else 0.0)
        before, (curvature, modelled) = remaining, energies(direction)
        if curvature < -_DOWNWARDS * modelled:
            raise CurvesDownwards(x if pair(x, loads) >= pair(first, loads) else first, direction)
        if curvature < _FLAT * modelled:
            break
        x = x.plus(direction, remaining / curvature)
        size = max(size, energies(x)[1])
    return x

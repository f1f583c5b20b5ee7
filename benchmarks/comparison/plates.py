"""Seeded problems: heat a plate towards a target above its temperature limit, by limited means."""

from typing import Any

import numpy as np

HEATERS = ("bounded", "patch", "boundary")
LINEAR = 12  # the seeds from here on lose heat by a cubic term too


def heater(seed: int) -> str:
    return HEATERS[seed % len(HEATERS)]


def build(domain: Any, seed: int) -> Any:
    """On the unit square. No heating is always feasible, and patches follow the lines x, y = k / 4.

    The power is bounded for the heater "bounded", and for every second one of the other kinds.
    """
    import ufl
    from ufl import dot, grad

    import ocp_saddle as ocp

    rng, kind = np.random.default_rng(seed), heater(seed)

    def drawn(low: float, high: float) -> Any:
        return ocp.constant(domain, rng.uniform(low, high))

    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    dx, ds = domain.dx(degree=4), domain.ds(degree=4)
    alpha = ocp.constant(domain, 10 ** rng.uniform(-6, -3))
    cap, loss = rng.uniform(0.5, 0.9), rng.uniform(1, 5)
    distance_squared = (x[0] - drawn(0.3, 0.7)) ** 2 + (x[1] - drawn(0.3, 0.7)) ** 2
    target = drawn(0.9, 1.2) * ufl.exp(-drawn(0.5, 3) * distance_squared)

    # `enough` is about the even power that takes the hottest point to a temperature of one.
    cubic = 10 ** rng.uniform(0, 1.7) if seed >= LINEAR else 0.0
    reach, heated, enough = 1.0, dx, 14 + loss + cubic * cap**2
    if kind == "patch":
        a, b = (ocp.constant(domain, rng.integers(1, 4) / 4) for _ in range(2))
        reach = ufl.conditional(ufl.And(abs(x[0] - a) < 0.25, abs(x[1] - b) < 0.25), 1.0, 0.0)
        enough *= 2
    elif kind == "boundary":
        heated, enough = ds, (loss + cubic * cap**2) / 4
    power = enough * cap * rng.uniform(1.2, 2.5)
    conduction = dot(grad(u), grad(v)) + ocp.constant(domain, loss) * u * v
    if cubic:
        conduction += ocp.constant(domain, cubic) * u**3 * v
    return ocp.ControlProblem(
        objective=(u - target) ** 2 / 2 * dx + alpha / 2 * reach * f**2 * heated,
        pde=conduction * dx - reach * f * v * heated,
        state=u,
        control=f,
        bcs=[] if kind == "boundary" else [ocp.dirichlet(u, 0.0, domain)],
        state_bounds=(None, cap),
        control_bounds=(0.0, power) if kind == "bounded" or seed % 2 else None,
    )

"""Diffusion that depends on the state. The larger p, the stronger the nonlinearity.

min  1/2 |u - 12 x (1 - x) y (1 - y)|^2 + alpha/2 |f|^2
s.t. -div((10^-p + 10^p u^2) grad u) = f,  u = 0 on the boundary,
     -50 <= f <= min(50, 800 max((x - 1/2)^2, (y - 1/2)^2))
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad, max_value, min_value

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

H = 1 / 64


def build(domain: Domain, p: float = 0, alpha: float = 1e-6) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x, dx = TestFunction(u.function_space), SpatialCoordinate(domain.mesh), domain.dx(degree=4)
    a, b, cost = (ocp.constant(domain, value) for value in (10.0**-p, 10.0**p, alpha))
    desired = 12 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    ceiling = min_value(50, 800 * max_value((x[0] - 0.5) ** 2, (x[1] - 0.5) ** 2))
    return ocp.ControlProblem(
        objective=((u - desired) ** 2 + cost * f**2) / 2 * dx,
        pde=((a + b * u**2) * dot(grad(u), grad(v)) - f * v) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        control_bounds=(-50.0, ceiling),
    )

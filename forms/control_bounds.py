"""Poisson's equation with a source that has bounds.

min  1/2 |u - 12 x (1 - x) y (1 - y)|^2 + alpha/2 |f|^2
s.t. -Laplace u = f,  u = 0 on the boundary,  lower <= f <= upper
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain


def build(
    domain: Domain, alpha: float = 1e-6, lower: float = 0.0, upper: float = 10.0
) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
    desired = 12 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    return ocp.ControlProblem(
        objective=((u - desired) ** 2 + ocp.constant(domain, alpha) * f**2)
        / 2
        * domain.dx(degree=4),
        pde=(dot(grad(u), grad(v)) - f * v) * domain.dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        control_bounds=(lower, upper),
    )

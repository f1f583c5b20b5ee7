"""Keep a spot of dye in place in a rotating flow.

min  1/2 |u - u_d|^2 + alpha/2 |f|^2, where u_d is a Gaussian at (0.3, 0.5)
s.t. -diffusion Laplace u + (1/2 - y, x - 1/2) . grad u = f,  u = 0 on the boundary,  0 <= f <= 2
"""

from ufl import SpatialCoordinate, TestFunction, dot, exp, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

H = 1 / 64


def build(domain: Domain, alpha: float = 1e-4, diffusion: float = 0.01) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x, dx = TestFunction(u.function_space), SpatialCoordinate(domain.mesh), domain.dx(degree=4)
    spot = exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))
    transport = (0.5 - x[1]) * u.dx(0) + (x[0] - 0.5) * u.dx(1)
    return ocp.ControlProblem(
        objective=((u - spot) ** 2 + ocp.constant(domain, alpha) * f**2) / 2 * dx,
        pde=(ocp.constant(domain, diffusion) * dot(grad(u), grad(v)) + (transport - f) * v) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        control_bounds=(0.0, 2.0),
    )

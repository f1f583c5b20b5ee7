"""min 1/2 |u - u_d|^2 + alpha/2 |f|^2  s.t.  -Laplace u = f, with u = 0 on the boundary."""

from ufl import SpatialCoordinate, TestFunction, dot, grad, pi, sin

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain


def build(domain: Domain, alpha: float = 1e-6) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
    desired = sin(pi * x[0]) * sin(pi * x[1]) / (2 * pi**2)
    J = ((u - desired) ** 2 + ocp.constant(domain, alpha) * f**2) / 2 * domain.dx(degree=4)
    F = (dot(grad(u), grad(v)) - f * v) * domain.dx
    return ocp.ControlProblem(
        objective=J, pde=F, state=u, control=f, bcs=[ocp.dirichlet(u, 0.0, domain)]
    )

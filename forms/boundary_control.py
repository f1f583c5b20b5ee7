"""Heat a body through its boundary, without overheating it anywhere.

min  1/2 |u - (1 + x y)|^2 + alpha/2 |f|^2 on the boundary
s.t. -Laplace u + u = 0,  du/dn = f,  0 <= f <= 1,  u <= cap
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain


def build(domain: Domain, alpha: float = 1e-3, cap: float = 1.5) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
    dx, ds = domain.dx, domain.ds
    return ocp.ControlProblem(
        objective=(u - 1 - x[0] * x[1]) ** 2 / 2 * dx + ocp.constant(domain, alpha) / 2 * f**2 * ds,
        pde=(dot(grad(u), grad(v)) + u * v) * dx - f * v * ds,
        state=u,
        control=f,
        control_bounds=(0.0, 1.0),
        state_bounds=(None, cap),
    )

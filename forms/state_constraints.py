"""Track a paraboloid with a state that must stay below a cap (Pearson and Potschka, section 4.2).

min  1/2 |u - (1 - |x|^2)|^2 + alpha/2 |f|^2
s.t. -Laplace u = f,  du/dn = 0,  u <= bound
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

MESH = "disc"
H = 0.02


def build(domain: Domain, alpha: float = 1e-6, bound: float = 0.5) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x, dx = TestFunction(u.function_space), SpatialCoordinate(domain.mesh), domain.dx
    desired = 1 - dot(x, x)
    return ocp.ControlProblem(
        objective=((u - desired) ** 2 + ocp.constant(domain, alpha) * f**2) / 2 * dx,
        pde=(dot(grad(u), grad(v)) - f * v) * dx,
        state=u,
        control=f,
        state_bounds=(None, bound),
    )

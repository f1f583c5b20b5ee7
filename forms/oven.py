"""Warm a cube with cold walls evenly, with limited power and a temperature limit.

min  1/2 |u - 1|^2 + alpha/2 |f|^2
s.t. -Laplace u = f,  u = 0 on the boundary,  0 <= f <= power,  u <= cap
"""

from ufl import TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

MESH = "cube"
H = 1 / 16


def build(
    domain: Domain, alpha: float = 1e-4, power: float = 25.0, cap: float = 0.8
) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v = TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=((u - 1) ** 2 + ocp.constant(domain, alpha) * f**2) / 2 * domain.dx,
        pde=(dot(grad(u), grad(v)) - f * v) * domain.dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        state_bounds=(None, cap),
        control_bounds=(0.0, power),
    )

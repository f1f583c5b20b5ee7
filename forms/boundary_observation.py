"""Recover a source from the state on the boundary (Pearson and Potschka, section 4.1).

min  1/2 |u - u_d|^2 on the boundary + alpha/2 |f|^2
s.t. -Laplace u + u + f = 0,  du/dn = 0

The data u_d are the state of the "true" control 4 x (1 - x) + y.
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad, replace

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain


def build(domain: Domain, alpha: float = 1e-2) -> ocp.ControlProblem:
    u, f, data = (ocp.function(domain, name) for name in ("u", "f", "data"))
    v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
    pde = (dot(grad(u), grad(v)) + u * v + f * v) * domain.dx
    true_control = 4 * x[0] * (1 - x[0]) + x[1]
    ocp.simulate(replace(pde, {u: data, f: true_control}), data)
    cost = ocp.constant(domain, alpha) / 2 * f**2 * domain.dx
    return ocp.ControlProblem(
        objective=(u - data) ** 2 / 2 * domain.ds + cost, pde=pde, state=u, control=f
    )

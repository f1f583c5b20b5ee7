"""Lay out a limited amount of metal, so that a heated plate stays cool on average.

min  the mean of T + alpha/2 |grad a|^2
s.t. -div((0.01 + 0.99 a^3) grad T) = 1,  T = 0 on the left and top sides,
     0 <= a <= 1,  the mean of a <= volume
"""

from ufl import TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

H = 1 / 160


def build(domain: Domain, alpha: float = 1e-3, volume: float = 0.4) -> ocp.ControlProblem:
    T, a = ocp.function(domain, "temperature"), ocp.function(domain, "metal")
    v, dx = TestFunction(T.function_space), domain.dx
    a.x.array[:] = volume  # the first guess
    return ocp.ControlProblem(
        objective=(T + ocp.constant(domain, alpha) / 2 * dot(grad(a), grad(a))) * dx,
        pde=((0.01 + 0.99 * a**3) * dot(grad(T), grad(v)) - v) * dx,
        state=T,
        control=a,
        bcs=[ocp.dirichlet(T, 0.0, domain, "left", "top")],
        control_bounds=(0.0, 1.0),
        constraints=[ocp.Constraint(a * dx, upper=volume)],
    )

"""Lay out a channel of limited volume that leads a flow round a corner with the least loss.

min  1/2 |grad v|^2 + 1/2 (drag(a) v, v) + alpha/2 |grad a|^2
s.t. -Laplace v + drag(a) v + grad p = 0,  div v = 0,  v given on the boundary,
     0 <= a <= 1,  the mean of a <= volume.  The drag is 0 in fluid (a = 1) and large in solid.
"""

from ufl import SpatialCoordinate, TestFunctions, div, dot, grad, inner, max_value, split

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

H = 1 / 80


def build(domain: Domain, alpha: float = 0.1, volume: float = 0.3) -> ocp.ControlProblem:
    w = ocp.function(domain, ["velocity", "pressure"], degree=[2, 1], vector=[True, False])
    a, dx = ocp.function(domain, "fluid"), domain.dx(degree=4)
    (v, p), (z, q) = split(w), TestFunctions(w.function_space)
    x, y = SpatialCoordinate(domain.mesh)
    inflow, outflow = (max_value(0, 1 - 64 * s**2) for s in (y - 0.25, x - 0.75))
    a.x.array[:] = volume  # the first guess
    drag = 1e4 * (1 - a) / (1 + 10 * a)
    loss = inner(grad(v), grad(v)) + drag * dot(v, v)
    return ocp.ControlProblem(
        objective=(loss + ocp.constant(domain, alpha) * dot(grad(a), grad(a))) / 2 * dx,
        pde=(inner(grad(v), grad(z)) + drag * dot(v, z) - p * div(z) - q * div(v)) * dx,
        state=w,
        control=a,
        bcs=[
            ocp.dirichlet(w.sub(0), 0.0, domain),
            ocp.dirichlet(w.sub(0), (inflow, 0.0), domain, "left"),
            ocp.dirichlet(w.sub(0), (0.0, outflow), domain, "top"),
        ],
        control_bounds=(0.0, 1.0),
        constraints=[ocp.Constraint(a * dx, upper=volume)],
    )

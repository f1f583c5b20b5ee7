"""Adds bounds on the control, and a sweep over alpha in which each solve starts from the last."""

from ufl import SpatialCoordinate, TestFunction, dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import unit_square

domain = unit_square(1 / 32)
u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
v, (x, y) = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
alpha = ocp.constant(domain, 1e-2)

J = ((u - 12 * x * (1 - x) * y * (1 - y)) ** 2 + alpha * f**2) / 2 * domain.dx(degree=4)
F = (dot(grad(u), grad(v)) - f * v) * domain.dx
walls = [ocp.dirichlet(u, 0.0, domain)]

# A bound is None, a number, a Constant, a Function, a UFL expression or a function of x.
limits = (0.0, lambda points: 6 + 6 * points[0])
problem = ocp.ControlProblem(
    objective=J, pde=F, state=u, control=f, bcs=walls, control_bounds=limits
)

# Changing a Constant compiles nothing, and the solve starts from the last optimum.
results = {}
for value in (1e-2, 1e-4, 1e-6):
    alpha.value = value
    results[value] = result = problem.solve(verbose=True)

# The picture outlines result.control_active, the nodes where a bound holds the control back.
result.plot("control_bounds.png")

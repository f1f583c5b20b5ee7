"""A first problem: which source f brings the solution of -Laplace u = f near a desired state?"""

from ufl import SpatialCoordinate, TestFunction, dot, grad, pi, sin

import ocp_saddle as ocp

domain = ocp.geometry.unit_square(1 / 32)
u, f = ocp.function(domain, "u"), ocp.function(domain, "f")  # state and control, both P1
v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
alpha = ocp.constant(domain, 1e-4)  # the price of the control
desired = sin(pi * x[0]) * sin(pi * x[1]) / (2 * pi**2)

J = ((u - desired) ** 2 + alpha * f**2) / 2 * domain.dx(degree=4)  # the objective
F = (dot(grad(u), grad(v)) - f * v) * domain.dx  # the PDE, as F = 0 for all v
walls = ocp.dirichlet(u, 0.0, domain)

problem = ocp.ControlProblem(objective=J, pde=F, state=u, control=f, bcs=[walls])
result = problem.solve(verbose=True)  # u and f now hold the optimum
result.plot("poisson.png")

"""The paper's state-constrained problem: follow a paraboloid on the disc, but stay below 1/2.

From J. W. Pearson and A. Potschka, "On Symmetric Positive Definite Preconditioners for Multiple
Saddle-Point Systems", section 4.2.
"""

from ufl import SpatialCoordinate, TestFunction, dot, grad

import ocp_saddle as ocp

domain = ocp.geometry.unit_disc(0.04)
u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
v, x = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)

J = ((u - (1 - dot(x, x))) ** 2 + ocp.constant(domain, 1e-6) * f**2) / 2 * domain.dx

# With no Dirichlet condition the PDE fixes u only up to a constant. The objective fixes the rest.
F = (dot(grad(u), grad(v)) - f * v) * domain.dx

# The bound is no penalty: it holds at every node of the result.
problem = ocp.ControlProblem(objective=J, pde=F, state=u, control=f, state_bounds=(None, 0.5))
result = problem.solve(verbose=True)
result.plot("state_constraints.png")

# The paper gives the bound to a lifted copy of the state, which makes five blocks. By default that
# pair is eliminated, as it is faster. Start both functions from zero, and ask for the five.
u.x.array[:] = f.x.array[:] = 0.0
problem.explain(lifted=True)
lifted = problem.solve(lifted=True, verbose=True)

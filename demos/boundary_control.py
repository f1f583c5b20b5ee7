"""Moves the control to part of the boundary: a heater on one side of a plate, a cooler opposite."""

from ufl import TestFunction, dot, grad

import ocp_saddle as ocp

# Built-in meshes and mesh files name their parts, and the measures take those names.
domain = ocp.geometry.unit_square(1 / 32)
heater, dx = domain.ds("left"), domain.dx

# The control is an ordinary Function. Its nodes away from the heater are left alone.
temperature, flux = ocp.function(domain, "temperature"), ocp.function(domain, "flux")
v = TestFunction(temperature.function_space)
losses = 2 * temperature * v * domain.ds("top")  # a Robin condition; the bottom is insulated

problem = ocp.ControlProblem(
    objective=(temperature - 1) ** 2 / 2 * dx + 1e-3 / 2 * flux**2 * heater,
    pde=dot(grad(temperature), grad(v)) * dx + losses - flux * v * heater,
    state=temperature,
    control=flux,
    bcs=[ocp.dirichlet(temperature, 0.5, domain, "right")],
    control_bounds=(0.0, 3.0),
)
result = problem.solve(verbose=True)
result.plot("boundary_control.png")

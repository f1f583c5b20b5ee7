"""Small problems that several test files share, and a check of their optimality conditions."""

from dataclasses import dataclass

import numpy as np
import ufl
from mpi4py import MPI

import ocp_saddle as ocp
from ocp_saddle._discrete.compat.fem import add_ghosts_to_owners
from ocp_saddle._discrete.compat.jit import compile_form

# isort: split
from dolfinx import fem, mesh


@dataclass
class Case:
    """The keywords of a ControlProblem."""

    objective: ufl.Form
    pde: ufl.Form
    state: fem.Function
    control: fem.Function
    bcs: list
    control_bounds: tuple = (None, None)
    state_bounds: tuple = (None, None)

    def problem(self):
        return ocp.ControlProblem(**vars(self))


def square(n):
    return ocp.geometry.Domain(mesh.create_unit_square(MPI.COMM_WORLD, n, n))


def poisson(domain, alpha=1e-4, *, tracking=1.0, cubic=None, length=1.0, height=1.0, **bounds):
    """Track a bump. Numbers become Constants, so all variants share their compiled forms."""
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
    alpha, tracking, length, height = (
        value if isinstance(value, fem.Constant) else ocp.constant(domain, value)
        for value in (alpha, tracking, length, height)
    )
    x, y = ufl.SpatialCoordinate(domain.mesh) / length
    J = (tracking * (u - height * 12 * x * (1 - x) * y * (1 - y)) ** 2 + alpha * f**2) / 2 * dx
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx
    if cubic is not None:
        F += ocp.constant(domain, cubic) * u**3 * v * dx
    return Case(J, F, u, f, [ocp.dirichlet(u, 0.0, domain)], **bounds)


def assembled(form):
    load = fem.Function(form.arguments()[0].ufl_function_space())
    fem.assemble_vector(load.x.array, compile_form(form))
    add_ghosts_to_owners(load)
    return load.x.array[: load.function_space.dofmap.index_map.size_local]


def peak(values):
    return MPI.COMM_WORLD.allreduce(np.abs(values).max(initial=0.0), op=MPI.MAX)


def relative_l2_distance(function, reference):
    """Of two Functions with the same numbering."""
    difference = fem.Function(reference.function_space)
    difference.x.array[:] = function.x.array - reference.x.array
    distance, size = (
        MPI.COMM_WORLD.allreduce(fem.assemble_scalar(compile_form(g**2 * ufl.dx)))
        for g in (difference, reference)
    )
    return np.sqrt(distance / size)


def check_optimality(case, result, tolerance=1e-6):
    """Assemble the first-order conditions afresh, from the user's forms and the adjoint alone.

    The bounds must be None, numbers or Functions.
    """
    u, f, v = case.state, case.control, case.pde.arguments()[0]
    pairing = ufl.replace(case.pde, {v: result.adjoint})
    residual = assembled(case.pde)
    fixed = np.zeros(len(u.x.array), dtype=bool)
    for condition in case.bcs:
        fixed[condition.dof_indices()[0]] = True
    free = ~fixed[: len(residual)]
    for unknown, bounds, movable in ((f, case.control_bounds, True), (u, case.state_bounds, free)):
        test = ufl.TestFunction(unknown.function_space)
        by_objective, by_pde = (
            assembled(ufl.derivative(form, unknown, test)) for form in (case.objective, pairing)
        )
        gradient, values = (by_objective + by_pde) * movable, unknown.x.array[: len(by_pde)]
        for bound, side in zip(bounds, (-1, 1), strict=True):
            if bound is not None:
                limit = bound if np.isscalar(bound) else bound.x.array[: len(values)]
                excess = side * (values - limit)
                assert peak(np.maximum(excess, 0) * (by_objective + by_pde != 0)) <= 1e-14
                gradient[(excess >= 0) & (side * gradient < 0)] = 0.0
        assert peak(gradient) <= tolerance * max(peak(by_objective), peak(by_pde))
    kept = u.x.array.copy()
    u.x.array[:] = 0.0
    loads = assembled(case.pde)
    u.x.array[:] = kept
    assert peak(residual * free) <= tolerance * max(peak(loads), peak(residual))

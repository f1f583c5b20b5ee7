"""Draws control problems from everything that is supported, and checks answers independently.

As a script it solves and checks the seeds that it is given, on any number of ranks.
"""

import sys

import numpy as np
import ufl
from mpi4py import MPI
from problems import Case, check_optimality

import ocp_saddle as ocp

# isort: split
from dolfinx import fem, mesh

CHOICES = {
    "cells": ["triangle", "graded", "quadrilateral", "tetrahedron", "hexahedron"],
    "degree": [1, 1, 2],
    "control": ["domain", "subdomain", "neumann", "robin", "coefficient"],
    "control_element": ["P1", "P0", "H1"],
    "observation": ["domain", "subdomain", "boundary"],
    "objective": ["quadratic", "linear term", "quartic"],
    "bounds": ["control", "state", "both", "none"],
    "varying_bounds": [False, True],
    "operator": ["variable", "jump", "convection"],
    "nonlinearity": ["none", "none", "semilinear", "quasilinear", "radiation"],
    "dirichlet": [True, False],
    "alpha": [1.0, 1e-2, 1e-4, 1e-6],
}


def choose(seed):
    rng = np.random.default_rng(seed)
    return {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}


def tagged_domain(cells, fine=False):
    """Cell groups 1 (x < 1/2) and 2; facet groups 1 (x = 0), 2 (x = 1) and 3 (the rest)."""
    kind = mesh.CellType.triangle if cells == "graded" else getattr(mesh.CellType, cells)
    if cells in ("tetrahedron", "hexahedron"):
        grid = mesh.create_unit_cube(MPI.COMM_WORLD, *[6 if fine else 4] * 3, kind)
    else:
        grid = mesh.create_unit_square(MPI.COMM_WORLD, *[24 if fine else 12] * 2, kind)
    if cells == "graded":
        grid.geometry.x[:, 1] **= 2
    dim = grid.topology.dim
    every_cell = mesh.locate_entities(grid, dim, lambda x: x[0] > -1)
    facets = np.sort(mesh.locate_entities_boundary(grid, dim - 1, lambda x: x[0] > -1))
    cell_x = mesh.compute_midpoints(grid, dim, every_cell)[:, 0]
    facet_x = mesh.compute_midpoints(grid, dim - 1, facets)[:, 0]
    facet_groups = np.where(facet_x < 1e-9, 1, np.where(facet_x > 1 - 1e-9, 2, 3))
    return ocp.geometry.Domain(
        grid,
        mesh.meshtags(grid, dim, every_cell, np.where(cell_x < 0.5, 1, 2).astype(np.int32)),
        mesh.meshtags(grid, dim - 1, facets, facet_groups.astype(np.int32)),
    )


def nodal(like, values):
    function = fem.Function(like.function_space)
    if callable(values):
        function.interpolate(lambda x: values(x) + 0 * x[0])
    else:
        function.x.array[:] = values
    return function


def draw(seed, fine=False):
    choice = choose(seed)
    domain = tagged_domain(choice["cells"], fine)
    u = ocp.function(domain, "u", choice["degree"])
    f = ocp.function(domain, "f", 0 if choice["control_element"] == "P0" else 1)
    amplitude = ocp.constant(domain, 0.3)
    dx, ds = (measure(degree=2 * choice["degree"] + 1) for measure in (domain.dx, domain.ds))
    acts_on = {"subdomain": dx(1), "neumann": ds(2), "robin": ds(2, 3)}.get(choice["control"], dx)
    bcs = [ocp.dirichlet(u, lambda x: 0.2 + 0.1 * x[1], domain, 1)] if choice["dirichlet"] else []
    case = Case(
        draw_objective(choice, domain, u, f, amplitude, dx, ds, acts_on),
        draw_pde(choice, domain, u, f, dx, ds, acts_on),
        u,
        f,
        bcs,
    )
    slope = float(choice["varying_bounds"])
    if choice["control"] == "coefficient":
        case.control_bounds = (nodal(f, 0.0), nodal(f, lambda x: 20 + 10 * slope * x[1]))
    elif choice["bounds"] in ("control", "both"):
        case.control_bounds = (nodal(f, -2.0), nodal(f, lambda x: 2 + slope * x[1]))
    if choice["bounds"] in ("state", "both"):
        case.state_bounds = feasible_state_bounds(case, choice["varying_bounds"])
    amplitude.value = 1.5
    return case


def draw_objective(choice, domain, u, f, amplitude, dx, ds, acts_on):
    x = ufl.SpatialCoordinate(domain.mesh)
    error = u - 0.2 - amplitude * ufl.sin(3 * x[0] + 0.5) * ufl.cos(4 * x[1])
    tracking = error**2 / 2 + (error**4 if choice["objective"] == "quartic" else 0)
    cost = f**2
    if choice["control_element"] == "H1":
        cost += ufl.dot(ufl.grad(f), ufl.grad(f))
    observed = {"domain": dx, "subdomain": dx(2), "boundary": ds}[choice["observation"]]
    alpha = ocp.constant(domain, choice["alpha"])
    J = tracking * observed + alpha / 2 * cost * acts_on
    return J + alpha * (f + x[1] * u) * acts_on if choice["objective"] == "linear term" else J


def draw_pde(choice, domain, u, f, dx, ds, acts_on):
    x, v = ufl.SpatialCoordinate(domain.mesh), ufl.TestFunction(u.function_space)
    diffusion = {"variable": 1 + x[0] * x[1], "jump": ufl.conditional(x[0] < 0.5, 1, 100)}
    kappa = diffusion.get(choice["operator"], 0.1)
    if choice["nonlinearity"] == "quasilinear":
        kappa *= 1 + u**2
    F = (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dx
    if choice["operator"] == "convection":
        F += (u.dx(0) + x[0] * u.dx(1)) * v * dx
    if choice["nonlinearity"] == "semilinear":
        F += 5 * u**3 * v * dx
    if choice["nonlinearity"] == "radiation":
        F += 2 * u**3 * v * ds
    load = {"robin": 3 * (u - f), "coefficient": f * u - 2}.get(choice["control"], -f)
    return F + load * v * acts_on


def feasible_state_bounds(case, varying):
    """Bounds around the optimum for a milder target, so that they can be met but will bind."""
    case.problem().solve()  # to the full tolerance, or the bounds would depend on the ranks
    values, comm = case.state.x.array.copy(), MPI.COMM_WORLD
    case.state.x.array[:] = case.control.x.array[:] = 0.0
    if varying:
        return nodal(case.state, values - 0.05), nodal(case.state, values + 0.05)
    low = comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
    high = comm.allreduce(values.max(initial=-np.inf), op=MPI.MAX)
    return nodal(case.state, low - 0.01), nodal(case.state, high + 0.01)


def solve_and_check(seed):
    case = draw(seed)
    result = case.problem().solve()
    check_optimality(case, result)
    return result


if __name__ == "__main__":
    objectives = [solve_and_check(int(seed)).objective for seed in sys.argv[1:]]
    if MPI.COMM_WORLD.rank == 0:
        print(*objectives)

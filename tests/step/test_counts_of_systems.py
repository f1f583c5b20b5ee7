"""Iterations per solve, to 1e-6, stay low and flat for systems, for time and for the terms."""

from functools import partial

import numpy as np
import pytest
from ufl import SpatialCoordinate, TestFunction, dot, exp, grad, sin

import ocp_saddle as ocp
from benchmarks.comparison import counted
from ocp_saddle.geometry import unit_square

KINDS = {
    "stokes": partial(counted.flow, bounded=False),
    "elasticity": partial(counted.elasticity, bounded=False),
    "heat from the boundary": partial(counted.heat, steps=10, on_boundary=True, final=False),
    "a constraint": partial(counted.poisson, term="Constraint"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_counts(kind):
    for alpha in (1e-2, 1e-6):
        problems = (KINDS[kind](unit_square(1 / cells), alpha) for cells in (8, 24))
        results = [problem.solve(petsc_options={"ksp_rtol": 1e-6}) for problem in problems]
        coarse, fine = (np.mean(result.inner_iterations) for result in results)
        assert fine <= min(40, 1.5 * coarse + 3), alpha


def test_cheap_constants_that_vary_in_time_are_fed_back():
    """Without the feedback in N, this takes ten times the iterations, and ends in other routes."""
    domain = unit_square(1 / 8)
    time = ocp.Time(domain, end=1.0, steps=16)
    u, powers = ocp.function(domain, "u"), ocp.constant(domain, np.zeros(4), "powers")
    v, (x, y) = TestFunction(u.function_space), SpatialCoordinate(domain.mesh)
    centres = [(a, b) for a in (0.3, 0.7) for b in (0.3, 0.7)]
    heat = sum(
        powers[i] * exp(-60 * ((x - a) ** 2 + (y - b) ** 2)) for i, (a, b) in enumerate(centres)
    )
    result = ocp.ControlProblem(
        objective=((u - x * y * sin(3 * time.t)) ** 2 + 1e-7 * dot(powers, powers)) * domain.dx,
        pde=((time.derivative(u) - heat) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=powers,
        time=time,
        initial=0.0,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        state_bounds=(None, 0.35),
    ).solve()
    assert all(step.solver.startswith("MINRES") for step in result.history)
    assert max(result.inner_iterations) <= 30

"""Layouts with a filter and with fine fronts, and problems that only look like layouts."""

import pytest
import ufl
from fits import conductor
from problems import assembled, square
from scipy.optimize import linprog
from ufl import dot, grad

import ocp_saddle as ocp
from ocp_saddle._reduced.layout import asymptotes, steps


def filtered(n):
    """Metal for one pattern of heating, which must keep a second one cool enough."""
    domain = square(n).mark("sink", lambda x: (x[0] < 1e-9) & (x[1] < 0.51))
    w, a = ocp.function(domain, ["first", "second", "density"]), ocp.function(domain, "a", degree=0)
    (u1, u2, rho), (v1, v2, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    (x, y), dx = ufl.SpatialCoordinate(domain.mesh), domain.dx(degree=3)
    flux = (1e-3 + rho**3) * (dot(grad(u1), grad(v1)) + dot(grad(u2), grad(v2)))
    smoothing = 0.01 * dot(grad(rho), grad(q)) + (rho - a) * q
    a.x.array[:] = 0.5
    return ocp.ControlProblem(
        objective=x**4 * u1 * dx,
        pde=(flux + smoothing - x**4 * v1 - y**4 * v2) * dx,
        state=w,
        control=a,
        bcs=[ocp.dirichlet(w.sub(i), 0.0, domain, "sink") for i in (0, 1)],
        control_bounds=(0.0, 1.0),
        constraints=[ocp.Constraint(a * dx, upper=0.5), ocp.Constraint(y**4 * u2 * dx, upper=0.2)],
    )


def test_a_filtered_layout_with_two_loads_and_two_constraints():
    problem = filtered(6)
    result = problem.solve()
    assert (result.status, result.history[0].solver) == ("optimal", "separable convex models")
    assert result.constraint_values == pytest.approx([0.5, 0.2], rel=1e-7)
    confirmed = problem.solve(method="homotopy", preconditioner="direct")
    assert confirmed.objective == pytest.approx(result.objective, rel=1e-8)


def test_the_gap_is_what_a_linear_program_can_gain(monkeypatch):
    monkeypatch.setattr(steps, "_TRY_STEPS", -1)
    problem = conductor(10, power=5.0)
    first = problem.simulate().objective
    result = problem.solve(acceptable=0.1)
    assert result.status == "acceptable"
    a = problem.control
    row = assembled(ufl.TestFunction(a.function_space) * ufl.dx)
    with problem.reduced() as reduced:
        g = reduced.gradient(x := reduced.x)
    gain = g @ x - linprog(g, A_ub=[row], b_ub=[0.4], bounds=(0, 1)).fun
    gap = gain / min(result.objective, first - result.objective)
    assert gap <= result.residual * (1 + 1e-6) <= 1.5 * gap


def test_momentum_moves_wide_fronts_in_fewer_steps(monkeypatch):
    def count():
        domain = square(40)
        u, a = ocp.function(domain, "u"), ocp.function(domain, "a")
        v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
        a.x.array[:] = 0.4
        result = ocp.ControlProblem(
            objective=(u + ocp.constant(domain, 1e-3) * dot(grad(a), grad(a))) * dx,
            pde=((0.01 + a**3) * dot(grad(u), grad(v)) - v) * dx,
            state=u,
            control=a,
            bcs=[ocp.dirichlet(u, 0.0, domain)],
            control_bounds=(0.0, 1.0),
            constraints=[ocp.Constraint(a * dx, upper=0.4)],
        ).solve()
        return sum(step.solver == "separable convex models" for step in result.history)

    monkeypatch.setattr(steps, "_TRY_SIZE", 0)
    with_momentum = count()
    monkeypatch.setattr(asymptotes, "_MOMENTUM", 0.0)
    assert with_momentum < 0.6 * count()


def test_a_bounded_fit_whose_constraint_sets_a_level_is_no_layout():
    domain = square(4)
    u, s = ocp.function(domain, "u"), ocp.function(domain, "s")
    v, (x, _) = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    s.x.array[:] = 1.0
    result = ocp.ControlProblem(
        objective=(u - (x - 0.5) / 2) ** 2 * domain.ds + 1e-4 * dot(grad(s), grad(s)) * domain.dx,
        pde=s * dot(grad(u), grad(v)) * domain.dx - ufl.FacetNormal(domain.mesh)[0] * v * domain.ds,
        state=u,
        control=s,
        control_bounds=(0.1, 10.0),
        constraints=[ocp.Constraint(u * domain.ds, lower=0.0, upper=0.0)],
    ).solve()
    assert {step.solver for step in result.history} == {"Newton-CG on the control"}
    assert s.x.array == pytest.approx(2.0, rel=1e-6)

"""Problems whose optimum is known, from analysis or from Ipopt on the same discrete problem."""

import numpy as np
import pytest
import ufl
from problems import square
from ufl import dot, grad, pi

import ocp_saddle as ocp
from ocp_saddle.forms import boundary_control, convection, poisson, quasilinear, state_constraints
from ocp_saddle.geometry import unit_disc


def unknowns(domain):
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    return u, f, ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)


def clip(value, lower, upper):
    return ufl.max_value(lower, ufl.min_value(upper, value))


def capped_square(domain):
    u, f, v, (x, y) = unknowns(domain)
    J = ((u - 1 + (2 * x - 1) ** 2 + (2 * y - 1) ** 2) ** 2 + 1e-6 * f**2) / 2 * domain.dx
    F = (dot(grad(u), grad(v)) - f * v) * domain.dx
    return ocp.ControlProblem(objective=J, pde=F, state=u, control=f, state_bounds=(None, 0.5))


def troeltzsch(domain):
    u, f, v, (x, y) = unknowns(domain)
    r2, dx = (x - 0.5) ** 2 + (y - 0.5) ** 2, domain.dx(degree=6)
    J = ((u - 12 * r2 + 142 / 3) ** 2 + f**2) / 2 * dx - 12 * u * domain.ds
    F = (dot(grad(u), grad(v)) + (u - f - 1 + clip(12 * r2 - 1 / 3, 0, 1)) * v) * dx
    return ocp.ControlProblem(objective=J, pde=F, state=u, control=f, control_bounds=(0, 1))


def mateos_roesch(domain):
    u, f, v, (x, y) = unknowns(domain)
    desired, dx, ds = y**2 - x**2, domain.dx, domain.ds(degree=6)
    outflow = dot(grad(desired), ufl.FacetNormal(domain.mesh))
    J = (u - desired) ** 2 / 2 * dx + (f**2 / 2 - outflow * u) * ds
    F = (dot(grad(u), grad(v)) + u * v) * dx - (f - clip(desired, -0.5, 0.5)) * v * ds
    return ocp.ControlProblem(objective=J, pde=F, state=u, control=f, control_bounds=(-0.5, 0.5))


def deckelnick_hinze(domain):
    u, f, v, x = unknowns(domain)
    r2, dx = dot(x, x), domain.dx(degree=8)
    p = (r2 - ufl.ln(r2)) / (4 * pi)
    J = ((u - 4 - 1 / pi + p) ** 2 + (f - 4 - p) ** 2) / 2 * dx
    F = (dot(grad(u), grad(v)) + (u - f) * v) * domain.dx
    return ocp.ControlProblem(objective=J, pde=F, state=u, control=f, state_bounds=(None, 4 + r2))


@pytest.mark.parametrize(
    ("build", "parameters", "expected"),
    [
        (quasilinear.build, {"p": 0}, 1.025339983e-4),
        (quasilinear.build, {"p": 1}, 7.645901328e-4),
        (quasilinear.build, {"p": 2}, 1.073154977e-2),
        (capped_square, {}, 1.717113298e-2),
        (convection.build, {}, 8.213005417e-3),
        (boundary_control.build, {}, 7.070866939e-3),
    ],
    ids=["quasilinear 0", "quasilinear 1", "quasilinear 2", "capped", "convection", "heating"],
)
def test_discrete_optimum(build, parameters, expected):
    result = build(square(64), **parameters).solve()
    assert result.preconditioner == "pk"
    assert result.objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("p", "n"), [(2, 40), (2, 56), (4, 32)])
def test_a_nonlinearity_at_a_few_nodes_takes_few_steps(p, n):
    """Near the corners the diffusion is 10^-p, and a whole Newton step throws the state far off."""
    result, direct = (
        quasilinear.build(square(n), p).solve(preconditioner=name) for name in ("pk", "direct")
    )
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)
    assert result.outer_iterations <= 50


def order(errors):
    """The mean rate over meshes that halve h."""
    return np.log2(abs(errors[0] / errors[-1])) / (len(errors) - 1)


def nodal_error(function, exact):
    x = function.function_space.tabulate_dof_coordinates().T
    return np.sqrt(np.mean((function.x.array - exact(x)) ** 2))


def test_poisson_converges_at_second_order():
    alpha = 1e-4
    k = 1 / (1 + 4 * alpha * pi**4)
    results = [poisson.build(square(n), alpha).solve() for n in (16, 32, 64)]
    assert results[-1].objective == pytest.approx(alpha * k / 8, rel=2e-3)
    assert order([result.objective - alpha * k / 8 for result in results]) > 1.9

    def exact(x):
        return k * np.sin(pi * x[0]) * np.sin(pi * x[1])

    assert order([nodal_error(result.control, exact) for result in results]) > 1.9


def test_control_bounds_converge():
    exact = 46201 / 45 - pi / 24
    results = [troeltzsch(square(n)).solve() for n in (16, 32, 64)]
    assert results[-1].objective == pytest.approx(exact, rel=1e-5)
    assert order([result.objective - exact for result in results]) > 1.8
    assert order([nodal_error(result.state, lambda x: 1.0) for result in results]) > 1.8


def test_neumann_control_converges():
    results = [mateos_roesch(square(n)).solve() for n in (8, 16, 32, 64)]
    assert results[-1].objective == pytest.approx(0.4008177, rel=1e-4)
    assert order([result.objective - 0.4008177 for result in results]) > 1.8


def test_dirac_multiplier_converges_at_first_order():
    domain, results = unit_disc(0.2), []
    for _ in range(3):
        domain = domain.refine()
        results.append(deckelnick_hinze(domain).solve())
    finest = results[-1]
    assert finest.objective == pytest.approx(29 / (96 * pi), rel=2e-3)
    assert order([nodal_error(result.control, lambda x: 4.0) for result in results]) > 0.9
    (active,) = np.flatnonzero(finest.state_active.x.array)
    assert np.allclose(finest.state.function_space.tabulate_dof_coordinates()[active], 0)


@pytest.mark.parametrize(("alpha", "limit"), [(1e-6, 0.0657776), (1e-3, 0.091110)])
def test_disc_converges_at_second_order(alpha, limit):
    domain, errors = unit_disc(0.16), []
    for _ in range(3):
        domain = domain.refine()
        result = state_constraints.build(domain, alpha).solve()
        assert result.state.x.array.max() == 0.5
        errors.append(result.objective - limit)
    assert abs(4 * errors[-1] - errors[-2]) / 3 < 2e-5 * limit  # extrapolated
    assert order(errors) > 1.7

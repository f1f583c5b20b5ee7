"""Problems in time whose optimum is known, from analysis or from Ipopt on all steps at once."""

import numpy as np
import pytest
import ufl
from ufl import cos, dot, exp, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import unit_interval, unit_square

C1, C2 = np.exp(1 / 3), np.exp(2 / 3)


def unknowns(domain, degree=1):
    u, f = ocp.function(domain, "u", degree), ocp.function(domain, "f", degree)
    return u, f, ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)


def rod(length, cells):
    domain = unit_interval(1 / cells)
    domain.mesh.geometry.x[:] *= length
    return domain


def orders(errors):
    """From each error to the next, whose steps are half as long."""
    return -np.diff(np.log2(np.abs(errors)))


def moving_spot(domain, alpha=1e-5, bounds=(0, 50), steps=20):
    time, dx = ocp.Time(domain, end=1.0, steps=steps), domain.dx(degree=4)
    u, f, v, (x, y) = unknowns(domain)
    spot = exp(-20 * ((x - 0.25 - time.t / 2) ** 2 + (y - 0.5) ** 2))
    return ocp.ControlProblem(
        objective=((u - spot) ** 2 + ocp.constant(domain, alpha) * f**2) / 2 * dx,
        pde=(time.derivative(u) * v + dot(grad(u), grad(v)) - f * v) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        control_bounds=bounds,
        time=time,
        initial=0.0,
    )


@pytest.mark.parametrize(("method", "ending"), [("auto", "reduced"), ("homotopy", "homotopy")])
def test_moving_spot(method, ending):
    problem = moving_spot(unit_square(1 / 24))
    result = problem.solve(method=method)
    assert (result.preconditioner, result.method) == ("pk", ending)
    assert result.objective == pytest.approx(3.371221534e-3, rel=1e-6)
    assert result.times == pytest.approx(np.linspace(0, 1, 21))
    assert np.array_equal(problem.state.x.array, result.at(20).state.x.array)
    assert sum(result.inner_iterations) <= 150


def test_a_small_cost_within_tight_bounds_needs_no_barrier():
    problems = (moving_spot(unit_square(1 / 12), 1e-8, steps=6) for _ in range(2))
    result, direct = next(problems).solve(), next(problems).solve(preconditioner="direct")
    assert (result.method, result.status) == ("reduced", "optimal")
    assert not any(step.barrier for step in result.history)
    assert sum(result.inner_iterations) <= 300
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)


def test_a_small_cost_hands_over_once_and_on_the_coarsest_mesh(capsys):
    stated = {"alpha": 1e-8, "bounds": None, "steps": 4}
    problem = moving_spot(unit_square(1 / 8), **stated)
    problem.explain()
    assert "too slow" in capsys.readouterr().out
    result = problem.solve()
    assert (result.method, result.status) == ("homotopy", "optimal")
    assert "cost is too small" in result.notes[0]
    direct = moving_spot(unit_square(1 / 8), **stated).solve(preconditioner="direct")
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)
    refined = ocp.solve_refined(moving_spot, unit_square(1 / 8), 1, parameters=stated)
    assert (refined.method, refined.notes) == ("homotopy", [])


def test_warm_by_the_end():
    domain = unit_square(1 / 12)
    time, dx, ds = ocp.Time(domain, end=0.5, steps=20), domain.dx(degree=4), domain.ds(degree=4)
    u, f, v, _ = unknowns(domain)
    result = ocp.ControlProblem(
        objective=[time.final((u - 1) ** 2 / 2 * dx), 1e-3 * f**2 / 2 * ds],
        pde=(time.derivative(u) * v + dot(grad(u), grad(v))) * dx + 5 * (u - f) * v * ds,
        state=u,
        control=f,
        control_bounds=(0, 1.5),
        state_bounds=(None, 1.02),
        time=time,
        initial=0.0,
    ).solve()
    assert result.preconditioner == "pk"
    assert result.objective == pytest.approx(6.376803830e-4, rel=1e-6)
    assert max(result.at(n).state.x.array.max() for n in range(1, 21)) == pytest.approx(1.02)


def radiating_rod(steps):
    """Arada, Raymond and Troeltzsch: u = exp(-t) cos x, and f is a clipped exponential."""
    domain = rod(np.pi / 4, 8)
    time = ocp.Time(domain, end=1.0, steps=steps)
    dx, ds = domain.dx(degree=6), domain.ds("right")
    u, _, v, (x,) = unknowns(domain, degree=2)
    f, t = ocp.constant(domain, 0.0), time.t
    best = ufl.max_value(0, ufl.min_value(1, (exp(t) - C1) / (C2 - C1)))
    F = (time.derivative(u) * v + dot(grad(u), grad(v))) * dx
    F += (u + u * abs(u) ** 3 - f - exp(-4 * t) / 4 + best) * v * ds
    running = (((C2 - C1) * f**2 / 2 + C1 * f) / np.sqrt(2) - exp(-2 * t) * u) * ds
    final = time.final((u - 2 * np.cosh(1) * cos(x)) ** 2 / 2 * dx)
    return ocp.ControlProblem(
        objective=[running, final],
        pde=F,
        state=u,
        control=f,
        control_bounds=(0, 1),
        time=time,
        initial=cos(x),
    )


def test_implicit_euler_converges_at_first_order():
    results = [radiating_rod(steps).solve() for steps in (15, 30, 60)]
    errors = [result.objective - 2.7197988 for result in results]
    assert orders(errors) == pytest.approx(1, abs=0.1)
    assert abs(2 * errors[-1] - errors[-2]) < 1e-4 * 2.7197988  # extrapolated

    def control_error(result):
        exact = np.clip((np.exp(result.times) - C1) / (C2 - C1), 0, 1)
        return max(abs(result.at(n).control.value - exact[n]) for n in range(1, len(exact)))

    assert orders([control_error(result) for result in results]).min() > 0.8


def steered_mode(steps, alpha, goal):
    """Crank-Nicolson on (0, pi), from cos x towards goal * cos x. f_n acts between the steps."""
    domain = rod(np.pi, 64)
    time, dx = ocp.Time(domain, end=1.0, steps=steps), domain.dx(degree=6)
    u, f, v, (x,) = unknowns(domain, degree=2)
    middle = (u + time.previous(u)) / 2
    return ocp.ControlProblem(
        objective=[alpha * f**2 / 2 * dx, time.final((u - goal * cos(x)) ** 2 / 2 * dx)],
        pde=(time.derivative(u) * v + dot(grad(middle), grad(v)) - f * v) * dx,
        state=u,
        control=f,
        time=time,
        initial=cos(x),
    )


def test_crank_nicolson_converges_at_second_order():
    alpha, goal = 0.1, 2.0
    # The mode's amplitude obeys y' + y = f, whose reachability Gramian is (1 - e^-2) / 2.
    gramian = (1 - np.exp(-2)) / 2
    exact = np.pi / 4 * (np.exp(-1) - goal) ** 2 / (1 + gramian / alpha)
    errors = [steered_mode(steps, alpha, goal).solve().objective - exact for steps in (4, 8, 16)]
    assert orders(errors) == pytest.approx(2, abs=0.1)
    assert abs(errors[-1]) < 1e-3 * exact

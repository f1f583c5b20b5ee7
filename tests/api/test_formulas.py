"""Initial and Dirichlet values that are formulas in the controls, against dense matrices."""

import numpy as np
import pytest
import ufl
from rod import (
    GRID,
    LENGTHS,
    MASS,
    NODES,
    Rod,
    check_derivatives,
    check_fit,
    check_optimum,
    cost,
    hats,
    marched,
)

import ocp_saddle as ocp

SENSORS, LOGGED = [0.05, 0.5, 0.93], np.array([0.03, 0.1, 0.22, 0.5])


def logged(states):
    return np.array([np.interp(LOGGED, GRID, column) for column in hats(SENSORS) @ states.T]).T


def spill(c, x, t, exp):
    return c[0] * exp(-4 * (x - c[1]) ** 2) + t


def cooling(c, t, exp):
    return c[0] * exp(-c[2] * t) + 1 / (1 + c[1] ** 2)


def test_a_spill_and_a_cooling_wall():
    """The first reading and the integrals see the initial value itself."""
    rod, start = Rod(), [1.0, 0.4, 1.0]
    c, t, before = ocp.constant(rod.domain, start), rod.time.t, rod.time.previous(rod.u)

    def states(c):
        return marched(spill(c, NODES, 0, np.exp), start=lambda n: cooling(c, GRID[n], np.exp))

    readings = logged(states([1.5, 0.6, 2.0])) + 0.02 * np.sin(np.arange(12)).reshape(4, 3)
    problem = rod.problem(
        objective=[
            ocp.PointMisfit(rod.u, SENSORS, readings, 100.0, times=LOGGED),
            ocp.IntegralMisfit(before * rod.dx, 1.0),
            cost(rod, c),
        ],
        control=c,
        initial=spill(c, rod.x, t, ufl.exp),
        bcs=[ocp.dirichlet(rod.u, cooling(c, t, ufl.exp), rod.domain, "start")],
    )

    def misfits(c):
        totals = np.sqrt(LENGTHS) * (states(c)[:-1] @ MASS.sum(axis=0) - 1)
        return np.r_[10 * (logged(states(c)) - readings).ravel(), totals]

    result = check_fit(problem, misfits, start)
    first = states(result.control.value)[0] @ hats(SENSORS).T
    np.testing.assert_allclose(result.sample(rod.u, SENSORS)[0], first, rtol=1e-9)


@pytest.mark.parametrize("power", [1, 3])
def test_a_wall_control_that_varies_in_time(power):
    rod = Rod()
    c, targets = ocp.constant(rod.domain, 1.0), np.linspace(0.2, 1, 12).reshape(4, 3)
    problem = rod.problem(
        objective=[ocp.PointMisfit(rod.u, SENSORS, targets), 0.005 * c**2 / rod.time.tau * rod.dx],
        control=c,
        bcs=[ocp.dirichlet(rod.u, c**power * (1 + rod.time.t), rod.domain, "start")],
    )

    def misfits(c):
        states = marched(0.0, start=lambda n: c[n - 1] ** power * (1 + GRID[n]))
        return (np.sqrt(LENGTHS)[:, None] * (states[1:] @ hats(SENSORS).T - targets)).ravel()

    check_fit(problem, misfits, np.ones(4))


def test_one_field_of_a_mixed_initial_state():
    """The first elevation of water at rest. The optimum is that of dense least squares."""
    domain = ocp.geometry.unit_interval(1 / 16)
    time, first = ocp.Time(domain, end=0.5, steps=10), ocp.function(domain, "first")
    w, x = ocp.function(domain, ["speed", "elevation"]), ufl.SpatialCoordinate(domain.mesh)[0]
    (u, eta), (a, b), dx = ufl.split(w), ufl.TestFunctions(w.function_space), domain.dx(degree=4)
    problem = ocp.ControlProblem(
        objective=((eta - ufl.cos(np.pi * x) * ufl.cos(np.pi * time.t)) ** 2 + 1e-4 * first**2)
        * dx,
        pde=((time.derivative(u) + eta.dx(0)) * a + (time.derivative(eta) + u.dx(0)) * b) * dx,
        state=w,
        control=first,
        bcs=[ocp.dirichlet(w.sub(0), 0.0, domain)],
        time=time,
        initial=(0.0, first),
    )
    check_derivatives(problem)
    check_optimum(problem, 6.72260394e-5)


def test_fields_and_constants_of_unlike_sizes_in_two_experiments():
    domain = ocp.geometry.unit_square(1 / 2)
    time, runs = ocp.Time(domain, end=0.2, steps=2), ocp.Experiments(domain, 2)
    w, first = ocp.function(domain, ["u", "p"], vector=[True, False]), ocp.function(domain, "first")
    c, load = ocp.constant(domain, [1.0, 1e3]), runs.series(ocp.constant(domain, 0.0), [1, 2])
    (u, p), (v, q), dx = ufl.split(w), ufl.TestFunctions(w.function_space), domain.dx(degree=2)
    pde = ufl.dot(time.derivative(u), v) + ufl.inner(ufl.grad(u), ufl.grad(v)) - 1e-3 * p * v[0]
    pde += time.derivative(p) * q + ufl.dot(ufl.grad(p), ufl.grad(q))
    y, size = ufl.SpatialCoordinate(domain.mesh)[1], 1e-3 * c[1]
    costs = (first - 1) ** 2 + (c[0] - 1) ** 2 + (size - 1) ** 2
    problem = ocp.ControlProblem(
        objective=((u[0] - 2) ** 2 + (u[1] - y) ** 2 + (1e-3 * p - 1) ** 2 + 0.1 * costs) * dx,
        pde=pde * dx,
        state=w,
        control=[c, first],
        bcs=[ocp.dirichlet(w.sub(0), (size**2 * load, c[0] * y), domain, "left")],
        constraints=[ocp.Constraint(1e-3 * time.previous(p) * dx, upper=0.2)],
        time=time,
        initial={0: (ufl.sin(c[0] * size), lambda x: x[1]), 1: c[1] * load * first**2},
        experiments=runs,
    )
    first.x.array[:] = 1.0
    check_derivatives(problem)
    result = check_optimum(problem)
    assert result.constraint_values[0] == pytest.approx(0.2)
    expected = result.of(1).sample(2 * c[1] * first**2, [(0.5, 0.5)])[0]
    np.testing.assert_allclose(result.of(1).sample(p, [(0.5, 0.5)])[0], expected)


@pytest.mark.parametrize(
    ("words", "initial"),
    [
        ("not the state", lambda rod, c: c * rod.u),
        ("must be continuous", lambda rod, c: c * ocp.function(rod.domain, degree=0)),
        ("NaN or infinity", lambda rod, c: ufl.ln(c - 1)),
        ("must be scalar", lambda rod, c: [c, c]),
    ],
)
def test_the_cause_is_named(words, initial):
    rod = Rod()
    c = ocp.constant(rod.domain, 1.0)
    with pytest.raises(ocp.InputError, match=words):
        rod.problem(objective=rod.u**2 * rod.dx, control=c, initial=initial(rod, c)).solve()


def test_on_two_ranks(mpirun):
    done = mpirun(2, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    test_a_spill_and_a_cooling_wall()
    test_fields_and_constants_of_unlike_sizes_in_two_experiments()

"""Loggers, gauges, wells and load cells, against dense matrices and finite differences."""

import numpy as np
import pytest
import ufl
from dense_reference import COMM
from rod import (
    GRID,
    LENGTHS,
    MASS,
    NODES,
    STIFFNESS,
    Rod,
    check_derivatives,
    check_fit,
    check_optimum,
    cost,
    hats,
    marched,
)

import ocp_saddle as ocp

# isort: split
from dolfinx import fem, mesh

SENSORS, LOGGED = [0.2, 0.5, 0.93], np.array([0.0, 0.04, 0.1, 0.12, 0.2, 0.47, 0.43])
RANDOM = np.random.default_rng(5)
READINGS, WEIGHTS = RANDOM.uniform(0, 1, (7, 3)), RANDOM.uniform(1, 9, (7, 3))
READINGS[3, 1] = WEIGHTS[3, 1] = np.nan


def logged(states):
    return np.array([np.interp(LOGGED, GRID, column) for column in (states @ hats(SENSORS).T).T]).T


def weighted(misfits, weights=WEIGHTS):
    return np.nan_to_num(np.sqrt(weights) * misfits).ravel()


def heated(rod, objective):
    c = ocp.constant(rod.domain, [1.0, 0.5])
    pde = rod.pde - (c[0] + c[1] * rod.x) * rod.v * rod.dx
    return rod.problem(
        objective=[objective(c), cost(rod, c)], pde=pde, control=rod.time.steady(c), initial=0.3
    )


def heated_states(c):
    return marched(0.3, lambda n: MASS @ (c[0] + c[1] * NODES))


@pytest.mark.parametrize("dates", [False, True])
def test_a_logger_has_its_own_clock(dates):
    def clock(seconds):
        return np.datetime64("2024-03-01T08:00") + np.round(1e3 * seconds).astype("m8[ms]")

    # Backwards, so that the first date is not the grid's.
    rod, times = Rod(clock(GRID) if dates else GRID), (clock(LOGGED) if dates else LOGGED)[::-1]
    misfit = ocp.PointMisfit(rod.u, SENSORS, READINGS[::-1], WEIGHTS[::-1], times=times)
    problem = heated(rod, lambda c: misfit)
    check_fit(problem, lambda c: weighted(logged(heated_states(c)) - READINGS), [1, 0.5])


@pytest.mark.parametrize("rows", [4, 5])
def test_row_zero_is_not_used(rows):
    rod = Rod()
    misfit = ocp.PointMisfit(rod.u, SENSORS, READINGS[5 - rows : 5], WEIGHTS[0])
    problem = heated(rod, lambda c: misfit)
    misfits = heated_states([1, 0.5])[1:] @ hats(SENSORS).T - READINGS[1:5]
    for weight, dense in ((WEIGHTS[0], WEIGHTS[0]), (WEIGHTS[5 - rows : 5], WEIGHTS[1:5])):
        misfit.weight = weight
        expected = np.sum(weighted(misfits, LENGTHS[:, None] * dense) ** 2) / 2
        assert problem.simulate().term_values[0] == pytest.approx(expected, rel=1e-9)


def test_the_reduced_problem_follows_new_readings():
    rod = Rod()
    misfit = ocp.PointMisfit(rod.u, SENSORS, 0.0)
    problem = heated(rod, lambda c: misfit)
    with problem.reduced() as reduced:
        before = reduced.value(reduced.x)
        misfit.values = READINGS[:4]
        assert before != reduced.value(reduced.x) == pytest.approx(problem.simulate().objective)


def test_a_sensor_with_an_unknown_gain():
    rod = Rod()

    def objective(c):
        signal = c[1] * rod.u + 0.1 * rod.u**2
        return ocp.PointMisfit(signal, SENSORS, READINGS, WEIGHTS, times=LOGGED)

    def residuals(c):
        at_sensors = heated_states(c) @ hats(SENSORS).T
        signals = (c[1] * at_sensors + 0.1 * at_sensors**2).T
        return weighted(np.array([np.interp(LOGGED, GRID, x) for x in signals]).T - READINGS)

    check_fit(heated(rod, objective), residuals, [1, 0.5])


def test_readings_and_weights_by_experiment():
    rod = Rod()
    runs, values = ocp.Experiments(rod.domain, 2), np.array([READINGS, 2 * READINGS])
    c, power = (
        ocp.constant(rod.domain, [1.0, 0.5]),
        runs.series(ocp.constant(rod.domain, 0.0), [1, 3]),
    )
    problem = rod.problem(
        objective=[ocp.PointMisfit(rod.u, SENSORS, values, WEIGHTS, times=LOGGED), cost(rod, c, 2)],
        pde=rod.pde - power * (c[0] + c[1] * rod.x) * rod.v * rod.dx,
        control=rod.time.steady(c),
        initial=0.3,
        experiments=runs,
    )

    def fitted(c):
        return np.array([logged(heated_states(factor * np.array(c))) for factor in (1, 3)])

    result = check_fit(problem, lambda c: weighted(fitted(c) - values), [1, 0.5])
    (fit,) = result.of(1).description.fits
    np.testing.assert_allclose(fit.fitted[..., 0], fitted(result.control.value)[1], rtol=1e-6)


def test_strain_gauges():
    domain = ocp.geometry.unit_square(1 / 4)
    u, f = ocp.function(domain, "u", 2, vector=True), ocp.function(domain, "f", vector=True)
    v, dx, strain = ufl.TestFunction(u.function_space), domain.dx, ufl.sym(ufl.grad(u))
    points, values = [(0.31, 0.2), (0.6, 0.83)], READINGS[:2, :2, None] * WEIGHTS[:2, None, :2]
    gauges = ocp.PointMisfit(strain, points, values, [2.0, 3.0])
    problem = ocp.ControlProblem(
        objective=[gauges, ocp.PointMisfit(u.sub(1), points, 0.1), 1e-3 * ufl.dot(f, f) * dx],
        pde=(ufl.inner(strain, ufl.grad(v)) - ufl.dot(f, v)) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain, "left")],
    )
    check_derivatives(problem)
    result = check_optimum(problem)
    squares = np.sum((result.sample(strain, points) - values) ** 2, axis=(1, 2))
    assert result.term_values[0] == pytest.approx(squares @ [2.0, 3.0] / 2, rel=1e-9)


WELLS = [0.3, 0.33, 0.75]  # two in one cell, and one on a node


def test_wells_of_unknown_and_logged_strengths():
    rod, log = Rod(), np.arange(10.0).reshape(5, 2) / 9
    c = ocp.constant(rod.domain, [1.0, 0.5, 0.2])
    rates = rod.time.series(ocp.constant(rod.domain, [0.0, 0.0]), log)
    sources = [(WELLS, c), ([0.1, 1.0], rates), ([0.6, 0.61], [0.5, -2.0]), (0.4, rod.time.t)]
    problem = rod.problem(
        objective=[ocp.PointMisfit(rod.u, SENSORS, READINGS, WEIGHTS, times=LOGGED), cost(rod, c)],
        pde=[rod.pde, *(ocp.PointSource(rod.v, *source) for source in sources)],
        control=rod.time.steady(c),
    )
    spikes = hats([*WELLS, 0.1, 1.0, 0.6, 0.61, 0.4])

    def states(c):
        return marched(0.0, lambda n: np.r_[c, log[n], 0.5, -2.0, GRID[n]] @ spikes)

    check_fit(problem, lambda c: weighted(logged(states(c)) - READINGS), [1, 0.5, 0.2])


def test_a_pump_that_varies_in_time():
    rod = Rod()
    c = ocp.constant(rod.domain, 1.0)
    problem = rod.problem(
        objective=[
            ocp.PointMisfit(rod.u, SENSORS, READINGS[:5]),
            0.005 * c**2 / rod.time.tau * rod.dx,
        ],
        pde=[rod.pde, ocp.PointSource(rod.v, 0.3, c)],
        control=c,
    )

    def misfits(c):
        states = marched(0.0, lambda n: c[n - 1] * hats([0.3])[0])
        return weighted(states[1:] @ hats(SENSORS).T - READINGS[1:5], LENGTHS[:, None])

    check_fit(problem, misfits, np.ones(4))


@pytest.mark.parametrize("as_constant", [False, True])
def test_point_loads_on_distorted_quadrilaterals(as_constant):
    """The work of the loads on a quadratic field is the sum over its values at the points."""
    cells = mesh.create_unit_square(COMM, 3, 3, mesh.CellType.quadrilateral)
    cells.geometry.x[:, 0] *= 1 + cells.geometry.x[:, 1] / 2
    w, dx = ocp.function(cells, ["u", "p"], [2, 1], [True, False]), ufl.dx(cells, degree=6)
    (v, q), points = ufl.TestFunctions(w.function_space), np.array([(0.2, 0.7), (1.1, 0.5)])
    forces = ocp.constant(cells, WEIGHTS[:2, :2]) if as_constant else WEIGHTS[:2, :2]
    sources = [ocp.PointSource(v, points, forces), ocp.PointSource(q, points, 3.0)]
    ocp.simulate([ufl.inner(w, ufl.TestFunction(w.function_space)) * dx, *sources], w)
    x, (X, Y) = ufl.SpatialCoordinate(cells), points.T
    work = fem.assemble_scalar(fem.form((w[0] * x[0] ** 2 + w[1] * x[1] + w[2] * x[0]) * dx))
    expected = np.sum(WEIGHTS[:2, 0] * X**2 + WEIGHTS[:2, 1] * Y + 3 * X)
    assert COMM.allreduce(work) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("bent", [False, True])
def test_misfits_of_integrals(bent):
    rod, totals = Rod(), READINGS[:5, 1]

    def objective(c):
        change = rod.time.derivative(rod.u) + (c[1] * rod.u**2 if bent else c[1])
        last = ocp.IntegralMisfit(rod.u * rod.domain.ds("start"), ocp.constant(rod.domain, 0.8), 3)
        return [ocp.IntegralMisfit(change * rod.dx, totals, 7.0), rod.time.final(last)]

    def misfits(c):
        u = heated_states(c)
        rest = c[1] * (np.sum(u[1:] @ MASS * u[1:], axis=1) if bent else 1.0)
        changes = np.diff(u, axis=0) @ MASS.sum(axis=0) / LENGTHS + rest
        return np.r_[weighted(changes - totals[1:], 7 * LENGTHS), np.sqrt(3) * (u[-1, 0] - 0.8)]

    check_fit(heated(rod, objective), misfits, [1, 0.5])


def test_totals_of_a_field_against_dense_least_squares():
    rod = Rod()
    u, f, dx = rod.u, ocp.function(rod.domain, "f"), rod.dx
    totals = [
        ocp.IntegralMisfit(u * dx, 1.0, 1e4),
        ocp.IntegralMisfit((u - f * rod.x) * dx, 2.0, 50),
    ]
    problem = ocp.ControlProblem(
        objective=[*totals, 0.005 * f**2 * dx],
        pde=(u.dx(0) * rod.v.dx(0) + (u - f) * rod.v) * dx,
        state=u,
        control=f,
    )
    mean = MASS.sum(axis=0) @ np.linalg.solve(STIFFNESS + MASS, MASS)
    rows = np.vstack(
        [100 * mean, 50**0.5 * (mean - MASS @ NODES), 0.1 * np.linalg.cholesky(MASS).T]
    )
    values = np.r_[100, 2 * 50**0.5, 0 * NODES]
    check_derivatives(problem)
    check_optimum(problem, np.linalg.lstsq(rows, values, rcond=None)[1][0] / 2)


def source(rod, *arguments):
    return ocp.simulate([rod.pde, ocp.PointSource(*arguments)], rod.u, time=rod.time, initial=0.0)


def reading(rod, *arguments, **keywords):
    return heated(rod, lambda c: ocp.PointMisfit(rod.u, SENSORS, *arguments, **keywords))


FAULTS = {
    r"IntegralMisfit must have the shape \(4,\)": lambda rod: heated(
        rod, lambda c: ocp.IntegralMisfit(rod.u * rod.dx, [1.0, 2.0])
    ),
    r"PointSource: point 1 at \(1.2\) lies outside": lambda rod: source(rod, rod.v, [0, 1.2], 1),
    r"strengths .* shape \(3,\), not \(2,\)": lambda rod: source(rod, rod.v, WELLS, [1, 2]),
    "needs the test function": lambda rod: source(rod, rod.u, WELLS, 1.0),
    "Constants and time only": lambda rod: source(rod, rod.v, WELLS, rod.u),
    r"values of PointMisfit must have the shape \(4, 3\)": lambda rod: reading(rod, READINGS),
    "a row for each of its times": lambda rod: reading(rod, READINGS[:5], times=LOGGED),
    "weight of PointMisfit must have the shape": lambda rod: reading(rod, 0.0, [1.0, 2.0]),
    "finite and not negative": lambda rod: reading(rod, 0.0, [1.0, -2.0, 1.0]),
    r"times\[1\] = 0.6 .* outside": lambda rod: reading(rod, 0.0, times=[0.1, 0.6]),
    "no entry missing": lambda rod: reading(rod, 0.0, times=[0.1, None]),
    "holds no unknown": lambda rod: heated(rod, lambda c: ocp.PointMisfit(rod.time.t, 0.5, 0.0)),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_cause_is_named(words):
    with pytest.raises(ocp.InputError, match=words):
        FAULTS[words](Rod())


def test_on_two_ranks(mpirun):
    done = mpirun(2, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    test_a_sensor_with_an_unknown_gain()
    test_strain_gauges()
    test_misfits_of_integrals(bent=True)
    test_wells_of_unknown_and_logged_strengths()

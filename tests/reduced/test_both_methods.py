"""The reduced method against the homotopy, and its counts of steps and products."""

import numpy as np
import pytest
import ufl
from dense_reference import assert_close, gathered
from fits import Rod, aquifer, interval, march, own, plate
from problems import poisson, square
from ufl import dot, grad

import ocp_saddle as ocp
from ocp_saddle._plan import limits


def source(*terms, budgets=(), **bounds):
    """`terms` and `budgets` are functions of the case and the measure."""
    case = poisson(domain := square(8), 1e-3, **bounds)
    case.objective = [case.objective, *(term(case) for term in terms)]
    constraints = [budget(case, domain.dx) for budget in budgets]
    return ocp.ControlProblem(**vars(case), constraints=constraints)


def rod(**more):
    return (rod := Rod()).problem([rod.k, rod.c], **more)


KINDS = {
    "a prior and sensors": lambda: aquifer(6),
    "a bounded coefficient": lambda: aquifer(6, control_bounds=(-0.5, 0.5)),
    "bounds": lambda: source(control_bounds=(2.0, 9.0)),
    "sparsity": lambda: source(lambda case: ocp.L1(case.control, 5e-3), control_bounds=(-1, 7)),
    "constraints": lambda: source(
        budgets=[
            lambda case, dx: ocp.Constraint(case.control * dx, upper=4.0),
            lambda case, dx: ocp.Constraint(case.state * dx, 0.2, 0.2),
            lambda case, dx: ocp.Constraint(case.control * dx, lower=0.0),
        ],
        control_bounds=(0.0, 11.0),
    ),
    "constants": rod,
    "a constant on its bound": lambda: rod(control_bounds=[(1.05, 2.0), None]),
    "three kinds of control": plate,
    "time": march,
}


def entries(given):
    """Of a Function, a Constant or a list of these, on all ranks."""
    if isinstance(given, list):
        return np.concatenate([entries(part) for part in given])
    return gathered(own(given)) if hasattr(given, "x") else np.ravel(given.value)


def solved_by_both(problem):
    """On one mesh, as another may be shared out among the ranks in another way."""
    controls = problem.control if isinstance(problem.control, list) else [problem.control]
    arrays = [x.x.array if hasattr(x, "x") else x.value for x in (problem.state, *controls)]
    first_guesses = [values.copy() for values in arrays]
    found = problem.solve(method="reduced")
    for values, guess in zip(arrays, first_guesses, strict=True):
        values[...] = guess
    return found, problem.solve(method="homotopy")


def assert_agree(found, expected):
    assert min(found.outer_iterations, expected.outer_iterations) > 0
    assert (found.method, expected.method) == ("reduced", "homotopy")
    assert (found.status, expected.status) == ("optimal", "optimal")
    assert found.objective == pytest.approx(expected.objective, rel=1e-8)
    steps = [] if found.times is None else range(1, len(found.times))
    for a, b in [(found, expected), *((found.at(n), expected.at(n)) for n in steps)]:
        for name in ("control", "state", "adjoint", "control_multiplier", "control_active"):
            assert_close(entries(getattr(a, name)), entries(getattr(b, name)), 1e-6)
    assert_close(found.constraint_values, expected.constraint_values, 1e-7)
    assert_close(found.constraint_multipliers, expected.constraint_multipliers, 1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_both_methods_find_the_same_point_and_multipliers(kind):
    found, expected = solved_by_both(KINDS[kind]())
    assert_agree(found, expected)
    if "bound" in kind or kind in ("sparsity", "constraints"):
        assert entries(found.control_active).any()


def test_both_methods_agree_in_3d_with_multigrid(monkeypatch, capsys):
    monkeypatch.setitem(limits._CHEAP, 3, 0)
    points = np.random.default_rng(0).uniform(0.2, 0.8, (8, 3))

    def problem():
        domain = ocp.geometry.unit_cube(1 / 6)
        u, m = ocp.function(domain, "u"), ocp.function(domain, "m")
        v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=1)
        misfit = ocp.PointMisfit(u, points, 0.05 * points[:, 0], 1e5)
        return ocp.ControlProblem(
            objective=[misfit, (dot(grad(m), grad(m)) + m**2) * domain.dx],
            pde=(ufl.exp(m) * dot(grad(u), grad(v)) - v) * dx,
            state=u,
            control=m,
            bcs=[ocp.dirichlet(u, 0.0, domain)],
        )

    problem().explain()
    assert "factorised" not in capsys.readouterr().out
    assert_agree(*solved_by_both(problem()))


def test_steps_and_products_hardly_grow_at_ten_times_the_unknowns():
    coarse, fine = aquifer(15).solve(), aquifer(50).solve()
    assert (coarse.method, fine.method) == ("reduced", "reduced")
    assert fine.outer_iterations <= 1.3 * coarse.outer_iterations
    assert sum(fine.inner_iterations) <= 1.3 * sum(coarse.inner_iterations)


def test_a_long_record_of_readings_takes_few_steps():
    domain, truth = interval(10), [0.7, 2.0, 1.5]
    time = ocp.Time(domain, end=3.0, steps=300)
    u, numbers = ocp.function(domain, "u"), ocp.constant(domain, truth, "numbers")
    v, (k, film, flux) = ufl.TestFunction(u.function_space), numbers
    pde = (time.derivative(u) * v + k * dot(grad(u), grad(v))) * domain.dx
    pde += film * u * v * domain.ds("left") - flux * v * domain.ds("right")
    readings = ocp.simulate(pde, u, time=time, initial=0.0).sample(u, [0.2, 0.9])
    numbers.value = [1.0, 1.0, 1.0]
    result = ocp.ControlProblem(
        objective=[ocp.PointMisfit(u, [[0.2], [0.9]], readings)],
        pde=pde,
        state=u,
        control=time.steady(numbers),
        time=time,
        initial=0.0,
    ).solve()
    assert result.control.value == pytest.approx(truth, rel=1e-7)
    assert {step.solver for step in result.history} == {"Levenberg-Marquardt steps"}
    assert result.outer_iterations <= 10


@pytest.mark.parametrize("amplitude", [0.0, 1.0])
def test_a_rate_far_below_one_is_not_taken_to_have_no_effect(amplitude):
    domain = ocp.geometry.unit_interval(1 / 4)
    u, k = ocp.function(domain, "u"), ocp.constant(domain, [amplitude, 1e-6], "k")
    v, (x,) = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    dx = domain.dx(degree=2)
    pde = (u - k[0] * ufl.exp(-k[1] * 1e6 * (1 + x))) * v * dx
    first, k.value = k.value.copy(), [2.0, 1.5e-6]
    measured, k.value = ocp.simulate(pde, u).state, first
    ocp.ControlProblem(objective=(u - measured) ** 2 * dx, pde=pde, state=u, control=k).solve()
    assert k.value == pytest.approx([2.0, 1.5e-6], rel=1e-6)

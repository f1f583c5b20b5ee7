"""`problem.reduced()` against Taylor's theorem, `problem.simulate()`, and other optimisers."""

import numpy as np
import pytest
import scipy.optimize
import ufl
from dense_reference import COMM, Objects, assert_close, gathered
from fits import Rod, aquifer, conductor, interval, march, own, plate
from petsc4py import PETSc
from problems import poisson, square
from ufl import div, dot, grad, inner

import ocp_saddle as ocp
from ocp_saddle._reduced.function import ReducedFunction

# isort: split
from dolfinx import fem


def cavity():
    """An enclosed flow with a vector control and a viscosity. J feels the pressure's level."""
    domain = square(2)
    w = ocp.function(domain, ["velocity", "pressure"], degree=[2, 1], vector=[True, False])
    force, nu = ocp.function(domain, "force", vector=True), ocp.constant(domain, 0.0, "nu")
    (u, p), (v, q), dx = ufl.split(w), ufl.TestFunctions(w.function_space), domain.dx(degree=3)
    return ocp.ControlProblem(
        objective=(1e3 * dot(u, u) + (p - 1) ** 4) * dx,
        pde=((2 + nu) * inner(grad(u), grad(v)) - p * div(v) - q * div(u) - dot(force, v)) * dx,
        state=w,
        control=[force, nu],
        bcs=[ocp.dirichlet(w.sub(0), 0.0, domain)],
    )


def pumping():
    """Wells in two experiments, a logger's clock, a measured total, and formulas in a control."""
    domain = interval(4)
    time, runs = ocp.Time(domain, end=1.0, steps=3), ocp.Experiments(domain, 2)
    u, load = ocp.function(domain, "u"), runs.series(ocp.constant(domain, 0.0), [1.0, -2.0])
    k, rates = ocp.constant(domain, 0.0, "k"), ocp.constant(domain, [0.0, 0.0], "rates")
    v, dx = ufl.TestFunction(u.function_space), domain.dx
    return ocp.ControlProblem(
        objective=[
            ocp.PointMisfit(k * u, [[0.4]], np.ones((2, 2, 1)), times=[0.2, 0.9]),
            ocp.IntegralMisfit(k * u * dx, 0.5),
        ],
        pde=[
            ((time.derivative(u) - load) * v + (2 + k) * dot(grad(u), grad(v))) * dx,
            ocp.PointSource(v, [[0.3], [0.8]], rates),
        ],
        state=u,
        control=[time.steady(k), rates],
        time=time,
        bcs=[ocp.dirichlet(u, ufl.exp(-k * time.t), domain, "left")],
        initial=ufl.cos(k * ufl.SpatialCoordinate(domain.mesh)[0]),
        experiments=runs,
    )


def insulated(reaction=0.0, level=0.0, source=0.0, tilt=0.0):
    """No Dirichlet condition. A `reaction` holds u, though not at the first guess."""
    domain = interval(4)
    u, k = ocp.function(domain, "u"), ocp.function(domain, "k")
    v, dx = ufl.TestFunction(u.function_space), domain.dx
    (x,) = ufl.SpatialCoordinate(domain.mesh)
    reaction, level, source, tilt = (
        ocp.constant(domain, c) for c in (reaction, level, source, tilt)
    )
    load = x - 0.5 + reaction + source * k
    return ocp.ControlProblem(
        objective=(dot(grad(u), grad(u)) + level * ufl.cosh(u - x) + tilt * u + k**2 / 100) * dx,
        pde=((2 + k) * dot(grad(u), grad(v)) + (reaction * u**3 - load) * v) * dx,
        state=u,
        control=k,
    )


def constants():
    rod = Rod()
    rod.noise = 1.0
    return rod.problem([rod.k, rod.c, rod.q])


KINDS = {
    "aquifer": lambda: aquifer(4),
    "conductor": lambda: conductor(4),
    "source": lambda: poisson(square(4), control_bounds=(0.0, 0.5)).problem(),
    "constants": constants,
    "plate": plate,
    "cavity": cavity,
    "march": march,
    "pumping": pumping,
    "insulated": insulated,
    "insulated at the best level": lambda: insulated(level=1.0),
    "insulated with a reaction": lambda: insulated(reaction=1.0, level=1.0),
}


def somewhere(reduced, seed=0):
    """A point away from zero, with both signs unless the first guess has one, and a direction."""
    rng, x = np.random.default_rng([seed, COMM.rank]), reduced.x
    signs = np.where(x > 0.3, 1, rng.choice([-1, 1], len(x)))
    return x + signs * rng.uniform(0.3, 0.6, len(x)), rng.uniform(-1, 1, len(x))


def scalar_product(a, b):
    return COMM.allreduce(a @ b)


def order(remainders):
    """The least, over the halvings of the step."""
    return -np.diff(np.log2(np.abs(remainders).max(axis=0))).max()


@pytest.mark.parametrize("kind", KINDS)
def test_taylor_remainders_are_of_second_and_third_order(kind):
    problem = KINDS[kind]()
    with problem.reduced() as reduced:
        x, d = somewhere(reduced)
        value, gradient, image = reduced.value(x), reduced.gradient(x), reduced.hessian_times(x, d)
        h = np.outer([1, -1], [0.01, 0.005, 0.0025])  # on one side, two orders could cancel
        values = [[reduced.value(x + t * d) for t in side] for side in h]
        second = values - (value + h * scalar_product(gradient, d))
        third = second - h**2 / 2 * scalar_product(image, d)
        assert order(second) > 1.95
        if kind == "source":  # J is quadratic
            assert np.abs(third).max() < 1e-13 * value
        else:
            assert order(third) > 2.95
        change = (reduced.gradient(x + 1e-4 * d) - reduced.gradient(x - 1e-4 * d)) / 2e-4
        assert_close(gathered(image), gathered(change), 1e-6)
        reduced.assign(x)
        assert_close(gathered(reduced.x), gathered(x), 1e-15)
        if kind == "insulated at the best level":  # a simulation has the mean zero
            assert problem.simulate().objective > value
        else:
            assert problem.simulate().objective == pytest.approx(value, rel=1e-9)
        assert reduced.value(x) == pytest.approx(value, rel=1e-12)


def test_calls_at_one_point_share_a_simulation_and_leave_the_unknowns_alone(monkeypatch):
    problem, calls, simulate = aquifer(4), [], ReducedFunction.value
    monkeypatch.setattr(ReducedFunction, "value", lambda *a: calls.append(1) or simulate(*a))
    with problem.reduced() as reduced:
        x, d = somewhere(reduced)
        reduced.gradient(x), reduced.value(x.copy()), reduced.hessian_times(list(x), d)
        assert len(calls) == 1
        x[:1] += COMM.rank == 0  # in place, and on one rank
        reduced.gradient(x)[:] = np.nan
        assert np.isfinite(reduced.gradient(x)).all()
        assert len(calls) == 2
    assert not problem.state.x.array.any()
    assert not problem.control.x.array.any()


def test_bounds_are_the_users_also_under_an_l1_term():
    problem = plate()
    counts = [len(own(control)) for control in problem.control]
    with problem.reduced() as reduced:
        lower, upper = reduced.bounds
    expected = np.repeat([[-np.inf, 0.0, -np.inf], [np.inf, 2.0, np.inf]], counts, axis=1)
    on_right = problem.control[1].function_space.tabulate_dof_coordinates()[: counts[1], 0] > 0.99
    matters = np.concatenate([np.ones(counts[0], bool), on_right, np.ones(counts[2], bool)])
    assert np.array_equal(np.array([lower, upper])[:, matters], expected[:, matters])
    assert np.all((lower <= reduced.x) & (reduced.x <= upper))


def test_changed_data_count_and_a_solve_between_calls_does_not():
    rod = Rod()
    problem = rod.problem([rod.k, rod.c])
    with problem.reduced() as reduced:
        x, d = somewhere(reduced)
        before, image = reduced.value(x), reduced.hessian_times(x + d / 9, d)
        result = problem.solve()
        assert_close(gathered(reduced.hessian_times(x + d / 9, d)), gathered(image), 1e-9)
        assert reduced.value(reduced.x) == pytest.approx(result.objective, rel=1e-9)
        rod.q.value = 6.0
        after = reduced.value(x)
        reduced.assign(x)
    assert after == pytest.approx(problem.simulate().objective, rel=1e-9)
    assert after != pytest.approx(before, rel=1e-2)


def test_every_kind_of_change_counts():
    domain = interval(4)
    time, loads = ocp.Time(domain, end=1.0, steps=2), np.ones(3)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    side = fem.Function(u.function_space)
    load, most = time.series(ocp.constant(domain, 0.0), loads), ocp.constant(domain, 5.0)
    v, left = ufl.TestFunction(u.function_space), lambda x: x[0] < 1e-9
    misfit = ocp.PointMisfit(u, [[0.3], [0.6]], np.zeros((2, 2)))
    problem = ocp.ControlProblem(
        objective=[misfit],
        pde=((time.derivative(u - f) - load) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=f,
        bcs=[fem.dirichletbc(side, fem.locate_dofs_geometrical(u.function_space, left))],
        control_bounds=(None, most),
        time=time,
        initial=0.0,
    )
    changes = [
        lambda: setattr(misfit, "weight", 2.0),
        lambda: misfit.values.fill(-1.0),
        lambda: misfit.values.__setitem__((0, 0), np.ma.masked),
        lambda: loads.fill(3.0),
        lambda: time.series(load, lambda t: t),
        lambda: side.x.array.fill(2.0),
        lambda: f.x.array.fill(-1.0),  # the control's step 0
    ]
    with problem.reduced() as reduced:
        x, _ = somewhere(reduced)
        for change in changes:
            before = reduced.value(x)
            change()
            after = reduced.value(x)
            assert after != pytest.approx(before, rel=1e-3)
            reduced.assign(x)
            assert after == pytest.approx(problem.simulate().objective, rel=1e-9)
        most.value = 4.0
        assert np.all(reduced.bounds[1] == 4.0)


def test_wrong_arrays_are_refused_on_all_ranks():
    with aquifer(4).reduced() as reduced:
        x = reduced.x
        longer = np.append(x, [0.0] * (COMM.rank == 0))
        for call in (reduced.value, reduced.gradient, reduced.assign):
            with pytest.raises(ocp.InputError, match="x must have the shape"):
                call(longer)
        with pytest.raises(ocp.InputError, match="d must have the shape"):
            reduced.hessian_times(x, x[:, None])
        with pytest.raises(ocp.InputError, match="NaN"):
            reduced.value(x + (np.nan if COMM.rank == 0 else 0.0))
        value = reduced.value(x)
        with pytest.raises(ocp.Error, match="no solution of the PDE"):
            reduced.value(x + 1e3)
        assert reduced.value(x) == pytest.approx(value, rel=1e-12)


def test_a_control_that_changes_the_net_source_of_an_insulated_body_is_refused():
    with pytest.raises(ocp.InputError, match="net source"):
        insulated(source=1.0).reduced()


def test_a_weak_reaction_holds_the_field_far_from_its_first_guess():
    problem = insulated(reaction=1e-7, source=1.0)
    problem.control.x.array[:] = 1.0
    with problem.reduced() as reduced:
        simulation = problem.simulate()
        assert reduced.value(reduced.x) == pytest.approx(simulation.objective, rel=1e-7)
    assert simulation.sample(problem.state, [0.5]) == pytest.approx(1e7 ** (1 / 3), rel=1e-4)


def test_an_objective_without_a_best_level_is_an_error():
    with insulated(tilt=1.0).reduced() as reduced, pytest.raises(ocp.Error, match="no minimum"):
        reduced.value(reduced.x)


def bounded_source():
    return poisson(square(4), 1e-2, control_bounds=(0.0, 2.0)).problem()


@pytest.mark.skipif(COMM.size > 1, reason="SciPy is serial")
@pytest.mark.parametrize("make", [bounded_source, lambda: insulated(level=1.0)])
def test_scipy_reaches_the_optimum(make):
    problem, expected = make(), make().solve()
    with problem.reduced() as reduced:
        found = scipy.optimize.minimize(
            reduced.value,
            reduced.x,
            jac=reduced.gradient,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*reduced.bounds),
            options={"ftol": 1e-15, "gtol": 1e-12},
        )
        reduced.assign(found.x)
    assert found.fun == pytest.approx(expected.objective, rel=1e-9)
    assert_close(problem.control.x.array, expected.control.x.array, 1e-4)


def test_tao_reaches_the_optimum():
    problem = bounded_source()
    expected, problem.control.x.array[:] = problem.solve(), 0.0

    def value_and_gradient(tao, x, gradient):
        gradient.array[:] = reduced.gradient(x)
        return reduced.value(x)

    with problem.reduced() as reduced, Objects() as objects:
        x, lower, upper = vectors = [objects.vec(len(reduced.x)) for _ in range(3)]
        for vector, values in zip(vectors, (reduced.x, *reduced.bounds), strict=True):
            vector.array[:] = values
        tao = objects.own(PETSc.TAO().create(COMM))
        tao.setType("blmvm")
        tao.setObjectiveGradient(value_and_gradient, None)
        tao.setVariableBounds(lower, upper)
        tao.setTolerances(gatol=1e-9, grtol=0.0)
        tao.solve(x)
        assert reduced.value(x) == pytest.approx(expected.objective, rel=1e-9)
        reduced.assign(x)
    assert_close(gathered(own(problem.control)), gathered(own(expected.control)), 1e-4)

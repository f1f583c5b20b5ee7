"""A user's data reach the solve, or are refused by name.

The model is u = f, or du/dt = f, the same everywhere, so each optimum is known in closed form.
"""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
import ufl
from dense_reference import rerun_on_two_ranks
from mpi4py import MPI
from ufl import dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import unit_square

POINTS = pd.DataFrame({"x": [0.1, 0.9, 0.5], "y": [0.1, 0.9, 0.2]}, index=[7, 5, 6])


@pytest.fixture(scope="module")
def domain():
    return unit_square(1 / 2)


class Level:
    def __init__(self, domain):
        self.u, self.f = ocp.function(domain, "T (K)"), ocp.constant(domain, 0.0, "heat source")
        self.v, self.dx = ufl.TestFunction(self.u.function_space), domain.dx
        self.misfit = ocp.PointMisfit(self.u, POINTS, np.ma.masked_equal([1, -9999, 3], -9999))

    def pde(self, first):
        return ((first - self.f) * self.v + dot(grad(self.u), grad(self.v))) * self.dx

    def steady(self, *terms, **keywords):
        return ocp.ControlProblem(
            objective=[self.misfit, *terms],
            pde=self.pde(self.u),
            state=self.u,
            control=self.f,
            **keywords,
        )

    def following(self, time, target, initial=0.0):
        return ocp.ControlProblem(
            objective=(self.u - target) ** 2 * self.dx,
            pde=self.pde(time.derivative(self.u)),
            state=self.u,
            control=self.f,
            time=time,
            initial=initial,
        )


def optimum(problem):
    return pytest.approx(float(problem.solve().control.value), rel=1e-6)


def test_changed_readings_and_weights_reach_the_next_solve(domain):
    level = Level(domain)
    misfit, price = level.misfit, ocp.L1(level.f, 0.0)
    prior = ocp.SquaredNorm(level.u * level.v * level.dx, 0.0)
    problem = level.steady(price, prior)
    assert optimum(problem) == 2
    misfit.values = pd.Series([2, 4, 9], index=[2, 1, 0], dtype="Int64")
    assert optimum(problem) == 5
    misfit.values[2] = np.ma.masked
    misfit.values += 1
    assert optimum(problem) == 4
    misfit.weight, prior.weight, price.weight = 2.0, 3.0, 2.0
    assert optimum(problem) == (2 * (3 + 5) - 2) / (2 * 2 + 3)
    misfit.values[:] = np.nan
    with pytest.raises(ocp.InputError, match="all values of PointMisfit are missing"):
        problem.solve()
    misfit.values = [1.0, 2.0]
    with pytest.raises(ocp.InputError, match=r"shape \(3,\)"):
        problem.solve()


def test_changed_bounds_of_a_constraint_reach_the_next_solve(domain):
    level = Level(domain)
    limit = ocp.Constraint(level.u * level.dx, upper=1.5)
    problem = level.steady(constraints=[limit])
    assert optimum(problem) == 1.5
    limit.lower, limit.upper = 3.0, None
    assert optimum(problem) == 3
    limit.lower = limit.upper = np.array(0.5)
    assert optimum(problem) == 0.5


def test_what_is_compiled_cannot_be_changed(domain):
    level = Level(domain)
    limit, misfit = ocp.Constraint(level.u * level.dx, 0.0), level.misfit
    changes = [(misfit, "points"), (misfit, "value"), (misfit, "weight"), (limit, "form")]
    for owner, name in [*changes, (limit, "lower"), (ocp.L1(level.f, 1.0), "f")]:
        with pytest.raises(ocp.InputError, match=f"'{name}' of this"):
            setattr(owner, name, level.f)
    with pytest.raises(ValueError, match="read-only"):
        misfit.points[0] = 0.5


def test_bounds_count_by_position(domain):
    limits = pd.Series([1.5, -1.0]).sort_values()
    assert optimum(Level(domain).steady(control_bounds=limits)) == 1.5
    assert optimum(Level(domain).steady(control_bounds=(None, limits[limits > 0]))) == 1.5


@pytest.mark.parametrize("as_field", [False, True])
def test_a_log_gives_the_rate_in_seconds(domain, as_field):
    stamps = pd.to_datetime(["2026-01-01 00:03", "2026-01-01 00:01", "2026-01-01 00:00"], utc=True)
    log = pd.DataFrame({"t": stamps, "T": [86.0, 26.0, 20.0]}).sort_values("t")
    time = ocp.Time(domain, grid=log["t"])
    data = ocp.function(domain, "log") if as_field else ocp.constant(domain, 0.0)
    target = time.series(data, log[["T"]])
    result = Level(domain).following(time, target, initial=log["T"].iloc[:1]).solve()
    assert result.times.tolist() == [0, 60, 180]
    assert [float(result.at(n).control.value) for n in (1, 2)] == pytest.approx([0.1, 0.5], 1e-6)


def test_uneven_steps_far_from_zero_stay_uneven(domain):
    lengths = ocp.Time(domain, grid=1.8e9 + np.array([0, 1e-3, 3e-3])).lengths
    assert lengths == pytest.approx([1e-3, 2e-3], rel=1e-3)
    assert ocp.Time(domain, dt.timedelta(minutes=1), 2).grid.tolist() == [0, 30, 60]


def with_series(domain, data, values):
    time = ocp.Time(domain, end=1.0, steps=2)
    return Level(domain).following(time, time.series(data, values))


def frames_with_a_hole(domain):
    data = ocp.function(domain, "frames")
    frames = np.ma.zeros((3, len(data.x.array)))
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        frames[2, 0] = np.ma.masked
    return with_series(domain, data, frames)


def limited(domain, count=1, bound=lambda level: 1.0):
    level = Level(domain)
    return level.steady(constraints=[ocp.Constraint(level.u * level.dx, bound(level))] * count)


FAULTS = {
    r"'air' has a gap at step 1 \(t = 0.5\)": lambda d: with_series(
        d, ocp.constant(d, 0.0, "air"), pd.Series([1, pd.NA, 3])
    ),
    "'wind' has a gap at step 2": lambda d: with_series(
        d, ocp.constant(d, 0.0, "wind"), lambda t: None if t == 1 else t
    ),
    "'frames' has a gap at step 2": frames_with_a_hole,
    "t_1 is missing": lambda d: ocp.Time(d, grid=pd.to_datetime(["2026-01-01", None])),
    "all values of PointMisfit are missing": lambda d: ocp.PointMisfit(
        ocp.function(d), POINTS, np.ma.masked_all(3)
    ),
    "no coordinate missing": lambda d: ocp.PointMisfit(ocp.function(d), [(0.5, None)], 1.0),
    "the constant 'k'": lambda d: ocp.constant(d, np.ma.masked_equal([1, 0], 0), "k"),
    "upper control bound is NaN or missing": lambda d: Level(d).steady(
        control_bounds=(0, np.ma.masked_all(1))
    ),
    "upper state bound must hold real numbers": lambda d: Level(d).steady(
        state_bounds=(0, lambda x: np.emath.sqrt(x[0] - 2))
    ),
    "upper state bound is NaN or missing": lambda d: Level(d).steady(
        state_bounds=(0, lambda x: np.ma.masked_less(x[0], 0.2))
    ),
    "lower bound is missing": lambda d: limited(d, bound=lambda level: pd.NA),
    r"constraints\[0\] is a control": lambda d: limited(d, bound=lambda level: level.f),
    "1001 constraints": lambda d: limited(d, 1001),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_cause_is_named(words, domain):
    with pytest.raises(ocp.InputError, match=words):
        FAULTS[words](domain).solve()


def test_many_constraints_get_a_warning(domain):
    with pytest.warns(UserWarning, match="51 constraints") as caught:
        limited(domain, 51)
    assert __file__ in [warning.filename for warning in caught]


def test_solve_linear_takes_nothing_that_needs_time(domain):
    level, time = Level(domain), ocp.Time(domain, end=1.0, steps=2)
    u = level.u
    for first, bcs in [
        (time.derivative(u), []),
        (u - time.t, []),
        (u, [ocp.dirichlet(u, time.t, domain)]),
    ]:
        with pytest.raises(ocp.InputError, match="steady problems only"):
            ocp.solve_linear(level.pde(first), u, bcs)
    time.series(level.f, [1.0, 2.0, 3.0]).value = 5.0
    with pytest.warns(UserWarning, match="'heat source', but .* only the present value counts"):
        ocp.solve_linear(level.pde(u), u)
    assert u.x.array == pytest.approx(5.0)


@pytest.mark.parametrize("factor", [1.0, ufl.Identity(2)], ids=["scalar", "tensor"])
def test_entries_of_a_constant_in_a_conditional(domain, factor):
    """A unit flux through two layers gives u(1/2) = 1 / (2 k_0), u(1) = u(1/2) + 1 / (2 k_1)."""
    u, k = ocp.function(domain, "u"), ocp.constant(domain, [0.8, 0.3])
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    conductivity = ufl.conditional(x[0] < 0.5, k[0] * factor, k[1] * factor)
    result = ocp.ControlProblem(
        objective=ocp.PointMisfit(u, [(0.5, 0.5), (1, 0.5)], [0.5, 3.0]),
        pde=dot(conductivity * grad(u), grad(v)) * domain.dx - v * domain.ds("right"),
        state=u,
        control=k,
        bcs=[ocp.dirichlet(u, 0.0, domain, "left")],
    ).solve()
    assert result.control.value == pytest.approx([1.0, 0.2], rel=1e-6)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs several ranks")
def test_readings_that_one_rank_alone_has_loaded_are_refused(domain):
    level = Level(domain)
    level.misfit.values = [1.0, 2.0, 3.0] if MPI.COMM_WORLD.rank == 0 else np.zeros(3)
    with pytest.raises(ocp.InputError, match="same values on every rank"):
        level.steady()


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

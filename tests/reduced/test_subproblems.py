"""The solvers of one step's model against SciPy, on seeded random data."""

import numpy as np
import pytest
import scipy.optimize
from dense_reference import assert_close
from mpi4py import MPI
from problems import poisson, square

import ocp_saddle as ocp
from ocp_saddle._api.running.reduced import reduced_start
from ocp_saddle._base.algebra import Scope
from ocp_saddle._discrete.model.model import Model
from ocp_saddle._problem.conjugate import Tolerance
from ocp_saddle._reduced.function import ReducedFunction
from ocp_saddle._reduced.layout.separable import Separable
from ocp_saddle._reduced.newton.active_sets import by_active_sets
from ocp_saddle._reduced.newton.hessian import ReducedHessian
from ocp_saddle._reduced.newton.interior import Interior
from ocp_saddle._reduced.newton.prior import Prior
from ocp_saddle._reduced.newton.projection import Projection
from ocp_saddle._reduced.newton.subproblem import Subproblem

pytestmark = pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP's own
TIGHT = Tolerance(1e-9)


def by_scipy(objective, gradient, lower, upper, constraints):
    found = scipy.optimize.minimize(
        objective,
        np.zeros(len(lower)),
        jac=gradient,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    assert found.status in (0, 8)  # the latter: rounding ends the line search
    return found.x


def random_program(scope, seed):
    """A source's Hessian with random loads, bounds and rows; and the minimum. The constraints are
    an equation, an upper bound and an interval, as far as the seed's remainder by four goes."""
    rng, count = np.random.default_rng(seed), seed % 4
    case = poisson(domain := square(4), 1e-3)
    constraints = [ocp.Constraint(case.control * domain.dx, upper=1.0)] * count
    statement = ocp.ControlProblem(**vars(case), constraints=constraints).runner.statement
    model = scope.own(Model(statement))
    function, start = scope.own(ReducedFunction(model, True)), reduced_start(model).x
    slope, size = function.slope(function.value(start)), len(start.f)
    slope.rows = A = rng.normal(size=(count, size))
    hessian = ReducedHessian(
        slope, None, lambda product: scope.own(Prior(model.control, slope.cost, product, 1.0, True))
    )
    H = np.array([hessian.times(unit) for unit in np.eye(size)])
    slope.gradient = g = H @ rng.normal(size=size)
    lower, upper = rng.choice([0.0, 0.3, 1.0, np.inf], (2, size)) * [[-1], [1]]
    least, most = np.array([[0.2, -np.inf, -0.1], [0.2, -0.1, 0.1]])[:, :count]
    program = Subproblem(hessian, start.f, lambda: None)
    program.lower, program.upper = np.r_[lower, least], np.r_[upper, most]
    rows = [scipy.optimize.LinearConstraint(*row) for row in zip(A, least, most, strict=True)]
    H, g = H / H.max(), g / H.max()
    best = by_scipy(lambda d: d @ (g + H @ d / 2), lambda d: g + H @ d, lower, upper, rows)
    return program, best


@pytest.mark.parametrize("seed", range(24))
def test_active_sets_and_interior_points_solve_the_quadratic_program(seed):
    with Scope() as scope:
        program, best = random_program(scope, seed)
        prices = np.zeros(program.count)
        cold = by_active_sets(program, np.zeros(len(program.lower), np.int8), prices, TIGHT)
        if cold.on_bounds:
            assert_close(cold.solution.d, best, 1e-5)
        inside = Interior(program, cold.solution).solve(TIGHT)
        assert_close(inside.solution.d, best, 1e-3)
        warm = by_active_sets(program, inside.sides, inside.solution.y, TIGHT)
        assert warm.on_bounds
        assert_close(warm.solution.d, best, 1e-5)


@pytest.mark.parametrize("seed", range(0, 24, 4))
def test_projections_solve_the_program_without_constraints(seed):
    with Scope() as scope:
        program, best = random_program(scope, seed)
        move = Projection(program, TIGHT).solve()
        assert move.on_bounds
        d = move.solution.d
        assert np.all((program.lower <= d) & (d <= program.upper))
        assert_close(d, best, 1e-5)
        assert_close(move.solution.image, program.hessian.times(d), 1e-10)


def random_separable(seed, size=30):
    rng, count = np.random.default_rng(seed), seed % 4
    return Separable(
        comm=MPI.COMM_SELF,
        g=rng.normal(size=size),
        D=10 ** rng.uniform(-1, 1, size),
        h=rng.uniform(-0.5, 0.5, count),
        G=rng.normal(size=(count, size)),
        E=rng.uniform(0, 1, (count, size)) * (seed % 3 > 0),
        lower=-rng.uniform(0, 1, size),
        upper=rng.uniform(0, 1, size),
    )


@pytest.mark.parametrize("seed", range(24))
def test_the_dual_solves_the_separable_model(seed):
    m = random_separable(seed)
    room = {
        "type": "ineq",
        "fun": lambda d: -(m.h + m.G @ d + m.E @ d**2 / 2),
        "jac": lambda d: -(m.G + m.E * d),
    }
    rows = [room] if len(m.h) else []
    best = by_scipy(
        lambda d: d @ (m.g + m.D * d / 2), lambda d: m.g + m.D * d, m.lower, m.upper, rows
    )
    for guess in (0.0, 1e3):
        assert_close(m.step(m.prices(np.full(len(m.h), guess))), best, 1e-5)


def test_a_constraint_beyond_reach_comes_as_near_as_it_can():
    m = random_separable(9)
    m.h[:] = 1e3
    assert_close(m.step(m.prices(np.zeros(1))), np.where(m.G[0] > 0, m.lower, m.upper), 1e-12)

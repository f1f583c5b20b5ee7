"""A heated rod, in UFL and as dense matrices, and checks that serve any fit."""

import numpy as np
import pytest
from dense_reference import COMM
from scipy.optimize import least_squares
from ufl import SpatialCoordinate, TestFunction, inner

import ocp_saddle as ocp

CELLS, GRID = 8, np.array([0.0, 0.1, 0.25, 0.3, 0.5])
NODES, LENGTHS = np.linspace(0, 1, CELLS + 1), np.diff(GRID)
_ENDS = np.diag(np.r_[1.0, np.full(CELLS - 1, 2.0), 1.0])
_BESIDE = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
MASS, STIFFNESS = (2 * _ENDS + _BESIDE) / (6 * CELLS), (_ENDS - _BESIDE) * CELLS
METHODS = [{"method": "reduced"}, {"preconditioner": "direct"}]
METHODS += [{"method": "homotopy"}] * (COMM.size == 1)  # MINRES is slow where ranks share a core


class Rod:
    """u_t - u_xx = 0, to which a test adds sources and conditions."""

    def __init__(self, grid=GRID):
        self.domain = ocp.geometry.unit_interval(1 / CELLS).mark("start", lambda x: x[0] < 1e-9)
        self.time, self.u = ocp.Time(self.domain, grid=grid), ocp.function(self.domain, "u")
        self.v, self.dx = TestFunction(self.u.function_space), self.domain.dx
        self.x = SpatialCoordinate(self.domain.mesh)[0]
        self.pde = (self.time.derivative(self.u) * self.v + self.u.dx(0) * self.v.dx(0)) * self.dx

    def problem(self, **keywords):
        usual = {"pde": self.pde, "state": self.u, "time": self.time, "initial": 0.0}
        return ocp.ControlProblem(**usual | keywords)


def cost(rod, c, experiments=1):
    """0.005 |c|^2, for a steady Constant."""
    return rod.time.final(0.005 / experiments * inner(c, c) * rod.dx)


def hats(points):
    """A row of the basis functions' values for each point."""
    return np.array([np.interp(points, NODES, unit) for unit in np.eye(CELLS + 1)]).T


def marched(initial, loads=lambda n: 0.0, start=None):
    """The state at t_0, ..., t_N. `start(n)` is a Dirichlet value at x = 0."""
    states = [initial + 0 * NODES]
    for n, tau in enumerate(LENGTHS, start=1):
        K, load = MASS / tau + STIFFNESS, MASS @ states[-1] / tau + loads(n)
        if start is not None:
            K[0], load[0] = NODES == 0, start(n)
        states.append(np.linalg.solve(K, load))
    return np.array(states)


def check_derivatives(problem, objective=None):
    """Against central differences, and the value against a dense `objective` of the Constants."""
    rng = np.random.default_rng(COMM.rank)
    with problem.reduced() as reduced:
        x, d = reduced.x + rng.uniform(0.1, 0.3, len(reduced.x)), rng.normal(size=len(reduced.x))
        if objective is not None:
            assert reduced.value(x) == pytest.approx(objective(COMM.bcast(x)), rel=1e-9)
        slope, product = COMM.allreduce(reduced.gradient(x) @ d), reduced.hessian_times(x, d)
        ends = [(reduced.value(y), reduced.gradient(y)) for y in (x + 1e-5 * d, x - 1e-5 * d)]
    assert slope == pytest.approx((ends[0][0] - ends[1][0]) / 2e-5, rel=1e-6)
    error = product - (ends[0][1] - ends[1][1]) / 2e-5
    assert COMM.allreduce(error @ error) < 1e-12 * COMM.allreduce(product @ product)


def check_optimum(problem, expected=None, methods=METHODS):
    """Each method from the first guess, against the `expected` objective, or else each other."""
    controls = problem.control if isinstance(problem.control, list) else [problem.control]
    unknowns = [x.value if hasattr(x, "value") else x.x.array for x in (problem.state, *controls)]
    guesses = [values.copy() for values in unknowns]
    for settings in methods:
        for values, guess in zip(unknowns, guesses, strict=True):
            values[...] = guess
        result = problem.solve(**settings)
        expected = result.objective if expected is None else expected
        assert result.objective == pytest.approx(expected, rel=1e-6), settings
        assert result.term_values.sum() == pytest.approx(expected, rel=1e-6)
    assert problem.simulate().objective == pytest.approx(expected, rel=1e-6)
    return result


def check_fit(problem, misfits, start):
    """J is half the sum of the squared `misfits` of the Constants, plus their `cost`."""

    def residuals(c):
        return np.r_[misfits(c), 0.1 * c]

    check_derivatives(problem, lambda c: np.sum(residuals(c) ** 2) / 2)
    best = least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return check_optimum(problem, best.cost)

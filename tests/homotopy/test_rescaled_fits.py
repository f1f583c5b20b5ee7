"""A fit has the same answer whatever the units of each Constant and of each constraint.

A bar conducts heat, and loses some on its way: -(k u')' + 4 u = s, with u(0) = wall. The
reference writes the same elements in NumPy, and has SciPy find the optimum.
"""

from functools import cache

import numpy as np
import pytest
import ufl
from scipy.optimize import least_squares, minimize

import ocp_saddle as ocp

CELLS, SENSORS = 10, [2, 4, 7, 10]
TRUTH, NOISE = np.array([0.7, 2.0, 1.5]), np.array([0.01, -0.02, 0.015, 0.01])
X = np.linspace(0, 1, CELLS + 1)
ENDS = np.diag(np.r_[0.5, np.ones(CELLS - 1), 0.5])
NEIGHBOURS = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
STIFFNESS, MASS = (2 * ENDS - NEIGHBOURS) * CELLS, (4 * ENDS + NEIGHBOURS) / (6 * CELLS)


def state(k, s, wall):
    A, b = k * STIFFNESS + 4 * MASS, MASS @ (s + 0 * X)
    A[0], b[0] = np.eye(CELLS + 1)[0], wall
    return np.linalg.solve(A, b)


def functionals(parameters):
    """The heat that enters on the left, and the integral of u^2."""
    u = state(*parameters)
    return np.array([parameters[0] * (u[0] - u[1]) * CELLS, u @ MASS @ u])


READINGS = state(*TRUTH)[SENSORS] + NOISE
INFLOW, SQUARE = functionals(TRUTH) * [1.03, 0.97]


def misfits(parameters, readings=READINGS):
    return state(*parameters)[SENSORS] - readings


@cache
def optimum():
    conditions = [
        {"type": "eq", "fun": lambda x: functionals(x)[0] - INFLOW},
        {"type": "ineq", "fun": lambda x: SQUARE - functionals(x)[1]},
    ]
    found = minimize(
        lambda x: misfits(x) @ misfits(x), TRUTH, jac="3-point", constraints=conditions, tol=1e-15
    )
    return found.x


class Bar:
    """The user's numbers are the pure ones times `units`. k and s are entries of one Constant."""

    def __init__(self, units, guess, readings=READINGS, scales=None, offset=0.0):
        domain = ocp.geometry.unit_interval(1 / CELLS)
        self.units, self.offset = np.array(units), offset
        per_unit, origin = ocp.constant(domain, 1 / self.units), ocp.constant(domain, offset)
        self.pair = ocp.constant(domain, self.units[:2] * guess[:2])
        self.wall = ocp.constant(domain, self.units[2] * guess[2])
        self.u = ocp.function(domain, "u")
        k, s, u = self.pair[0] * per_unit[0], self.pair[1] * per_unit[1], self.u - origin
        v, dx = ufl.TestFunction(self.u.function_space), domain.dx(degree=2)
        constraints = []
        if scales is not None:
            factors = ocp.constant(domain, scales)
            inflow = -factors[0] * k * u.dx(0) * domain.ds("left")
            constraints = [
                ocp.Constraint(inflow, scales[0] * INFLOW, scales[0] * INFLOW),
                ocp.Constraint(factors[1] * u**2 * dx, upper=scales[1] * SQUARE),
            ]
        self.problem = ocp.ControlProblem(
            objective=ocp.PointMisfit(self.u, X[SENSORS, None], readings + offset),
            pde=(k * u.dx(0) * v.dx(0) + (4 * u - s) * v) * dx,
            state=self.u,
            control=[self.pair, self.wall],
            bcs=[ocp.dirichlet(self.u, origin + self.wall * per_unit[2], domain, "left")],
            constraints=constraints,
        )

    @property
    def parameters(self):
        return np.r_[self.pair.value, self.wall.value] / self.units


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_modulus_that_moves_no_state_follows_from_its_force(scale, method):
    """Both ends are held, so the strain is 1e-3 whatever the modulus."""
    domain = ocp.geometry.unit_interval(1 / CELLS)
    u, E = ocp.function(domain, "u"), ocp.constant(domain, 6e11)
    force = ocp.constant(domain, scale) * E * u.dx(0) * domain.ds("right")
    result = ocp.ControlProblem(
        objective=ocp.PointMisfit(u, [[0.5]], [4e-4]),
        pde=E * u.dx(0) * ufl.TestFunction(u.function_space).dx(0) * domain.dx,
        state=u,
        control=E,
        bcs=[ocp.dirichlet(u, 0.0, domain, "left"), ocp.dirichlet(u, 1e-3, domain, "right")],
        constraints=[ocp.Constraint(force, 2e8 * scale, 2e8 * scale)],
    ).solve(method=method)
    assert float(result.control.value) == pytest.approx(2e11, rel=1e-8)


def factors(rng, count):
    return 10.0 ** rng.choice([-12, -9, -4, 4, 9, 12], count)


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("seed", range(4))
def test_each_constant_and_each_constraint_may_be_rescaled(seed, method):
    rng = np.random.default_rng(seed)
    guess = [1.5, 0.0, 0.0] if seed % 2 else [0.4, 1.0, 1.0]
    bar = Bar(factors(rng, 3), guess, scales=factors(rng, 2), offset=300.0 * (seed > 1))
    result = bar.problem.solve(method=method)
    assert bar.parameters == pytest.approx(optimum(), rel=1e-6)
    assert result.status == "optimal"
    assert result.outer_iterations <= 40


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("amplitude", [0.0, 1e-9])
def test_a_modulus_gets_its_units_once_the_amplitudes_have_grown(amplitude, method):
    bar = Bar([2e-9, 1e6, 1e-3], [1.5, amplitude, amplitude])
    result = bar.problem.solve(method=method)
    right = least_squares(misfits, TRUTH, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    assert bar.parameters == pytest.approx(right, rel=1e-6)
    assert result.outer_iterations <= {"auto": 40, "homotopy": 20}[method]


@pytest.mark.parametrize("method", ["auto", "homotopy"])
def test_an_entry_whose_true_value_is_zero_is_no_obstacle(method):
    truth = [0.7, 0.0, 1.5]
    bar = Bar([1e11, 1e-6, 1.0], [1.0, 1.0, 1.0], state(*truth)[SENSORS])
    assert bar.problem.solve(method=method).status == "optimal"
    assert bar.parameters == pytest.approx(truth, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "homotopy"])
@pytest.mark.parametrize("wrong", range(3))
def test_one_wrong_constant_is_not_hidden_by_the_size_of_the_others(wrong, method):
    units = np.where(np.arange(3) == wrong, 1e-12, 1e12)
    guess = TRUTH * (1 + 1e-5 * (np.arange(3) == wrong))
    bar = Bar(units, guess, state(*TRUTH)[SENSORS])
    bar.problem.solve(method=method)
    assert bar.parameters == pytest.approx(TRUTH, rel=5e-8)

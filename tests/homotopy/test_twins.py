"""A problem restated in other units, or with other scales, has the same optimum."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import ufl

import ocp_saddle as ocp
from benchmarks.drawn.choices import Numbers
from benchmarks.drawn.scalar.discrete import Discrete, Statement

CELLS = 8
PROBLEMS = (
    ("source", "none"),
    ("source", "control"),
    ("source", "both"),
    ("flux", "state"),
    ("flux", "control"),
    ("conductivity", "none"),
    ("conductivity", "control"),
)
SEEDS = range(len(PROBLEMS))
CHANGES = ("pde", "test function", "objective", "unknowns", "domain", "shift", "penalty", "all")


@dataclass(frozen=True)
class Twin:
    pde: float = 1.0
    orders: float = 0.0  # spanned by the weight of the test function
    objective: float = 1.0
    state: float = 1.0
    control: float = 1.0
    length: float = 1.0
    shift: float = 0.0
    penalty: float = 0.0


def draw_twin(seed, change):
    rng = np.random.default_rng([seed, CHANGES.index(change)])

    def factor():
        return 10.0 ** (rng.choice([-1, 1]) * rng.choice([4, 7, 9, 9]))

    changes = {
        "pde": {"pde": rng.choice([-1, 1]) * factor()},
        "test function": {"orders": rng.choice([-8, 8])},
        "objective": {"objective": factor()},
        "unknowns": {"state": factor(), "control": factor()},
        "domain": {"length": factor()},
        # A larger shift, or a smaller penalty, would itself move the optimum by about 1e-6.
        "shift": {"shift": rng.choice([-1, 1]) * 10 ** rng.uniform(2, 6)},
        "penalty": {"penalty": 10 ** rng.uniform(9, 12)},
    }
    changes["all"] = {name: value for part in changes.values() for name, value in part.items()}
    return Twin(**changes[change])


def field(domain, values, length, degree=1):
    function = ocp.function(domain, "data", degree)
    function.interpolate(lambda x: values(x / length) + 0 * x[0])
    return function


def weight(x, orders):
    return 10.0 ** (orders * (0.8 * x[0] + 0.2 * x[1] - 0.5))


def nodally_weighted(v, domain, twin):
    """The interpolant of weight * v, and its gradient: that scales each equation, and no more.

    Each triangle has one corner of each of three colours, where v is found by extrapolation.
    """
    x, value, gradient = ufl.SpatialCoordinate(domain.mesh), 0, ufl.zero(2)
    for colour in range(3):

        def has_colour(x, colour=colour):
            return np.rint(CELLS * (x[0] + x[1])) % 3 == colour

        def corner(middle, has_colour=has_colour):
            low = np.floor(CELLS * middle[:2]) / CELLS
            is_below = middle[0] - low[0] > middle[1] - low[1]
            corners = (low, low + np.array([is_below, ~is_below]) / CELLS, low + 1 / CELLS)
            return twin.length * sum(point * has_colour(point) for point in corners)

        there = [field(domain, lambda x, i=i: corner(x)[i], twin.length, 0) for i in range(2)]
        hat = field(domain, lambda x: has_colour(x) * weight(x, twin.orders), twin.length)
        at_corner = v + ufl.dot(ufl.grad(v), ufl.as_vector(there) - x)
        value, gradient = value + at_corner * hat, gradient + at_corner * ufl.grad(hat)
    return value, gradient


def smoothly_weighted(v, domain, twin):
    product = field(domain, lambda x: weight(x, twin.orders), twin.length) * v
    return product, ufl.grad(product)


def statement_of(seed, twin, weighted=nodally_weighted):
    """The twin's numbers are all data, so that twins share their compiled forms."""
    (place, bounds), rng = PROBLEMS[seed], np.random.default_rng(seed)
    domain = ocp.geometry.unit_square(1 / CELLS)
    domain.mesh.geometry.x[:] *= twin.length
    number, dx, ds = Numbers(domain.mesh), domain.dx(degree=2), domain.ds("right", degree=2)
    state, control = ocp.function(domain, "u"), ocp.function(domain, "f")
    u = state * number(1 / twin.state) - number(twin.shift)
    f, length = control * number(1 / twin.control), number(twin.length)
    v = ufl.TestFunction(state.function_space)
    v, grad_v = weighted(v, domain, twin) if twin.orders else (v, ufl.grad(v))

    def in_units(value):
        return twin.state * (value + twin.shift)

    k, phase = rng.uniform(2, 5, 2), rng.uniform(0, 0.5)
    target = field(domain, lambda x: np.sin(k[0] * x[0] + phase) * np.cos(k[1] * x[1]), twin.length)
    wall = field(domain, lambda x: 0.1 + 0.2 * x[0], twin.length)
    flux, cost, acts_on = length**2 * ufl.dot(ufl.grad(u), grad_v), f**2, dx
    if place == "source":
        terms = [(flux - 10 * f * v, dx)]
    elif place == "flux":
        terms = [(flux + (u + 5 * u**3) * v, dx), (-length * f * v, ds)]
        cost, acts_on = length * cost, ds
    else:
        terms = [(ufl.exp(f) * flux - 5 * v, dx)]
        cost += length**2 * ufl.dot(ufl.grad(f), ufl.grad(f)) / 10

    # The flux acts where the state is free, so there only the left side is a wall.
    walls = "left" if place == "flux" else "boundary"
    terms.append((number(twin.penalty) * length * (u - wall) * v, domain.ds(walls, degree=2)))
    values = field(domain, lambda x: in_units(0.1 + 0.2 * x[0]), twin.length)
    bcs = [] if twin.penalty else [ocp.dirichlet(state, values, domain, walls)]

    # A linear PDE has no need of a sensible first state.
    state.x.array[:] = 0.0 if place == "source" else in_units(0.0)
    scale, unit = number(twin.pde), number(twin.objective / 2)
    alpha = number(10 ** -rng.uniform(2, 5 if place == "source" else 3))
    statement = Statement(
        unit * (u - target) ** 2 * dx + unit * alpha * cost * acts_on,
        sum(scale * integrand * measure for integrand, measure in terms),
        state,
        control,
        bcs,
    )
    if bounds in ("control", "both"):
        statement.control_bounds = (-0.7 * twin.control, 0.8 * twin.control)
    if bounds in ("state", "both"):
        statement.state_bounds = (in_units(-0.05), in_units(0.35))
    return statement


def solved(statement):
    return ocp.ControlProblem(**vars(statement)).solve()


def in_pure_numbers(seed, twin):
    """The objective and the state at the twin's optimum."""
    result = solved(statement_of(seed, twin))
    assert result.converged
    objective = result.objective / (twin.objective * twin.length**2)
    return objective, result.state.x.array / twin.state - twin.shift


@cache
def original(seed):
    return in_pure_numbers(seed, Twin())


@cache
def outcome(seed, change):
    """The twin's optimum, or the error by which the solver owns up to having none."""
    try:
        return in_pure_numbers(seed, draw_twin(seed, change))
    except (ocp.ConvergenceError, ocp.InputError) as error:
        return error


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("seed", SEEDS)
def test_a_twin_has_the_same_optimum_or_a_named_error(seed, change):
    found = outcome(seed, change)
    if isinstance(found, ocp.Error):
        assert not isinstance(found, ocp.InfeasibleError | ocp.UnboundedError), found
    else:
        objective, state = original(seed)
        assert found[0] == pytest.approx(objective, rel=1e-6, abs=0)
        assert found[1] == pytest.approx(state, abs=1e-3)  # J is quadratic in this error


def test_nearly_all_twins_converge():
    outcomes = {(seed, change): outcome(seed, change) for seed in SEEDS for change in CHANGES}
    errors = {twin: found for twin, found in outcomes.items() if isinstance(found, ocp.Error)}
    assert len(errors) <= 2, errors


def dense_optimum(statement):
    """Of a linear-quadratic problem without bounds, by eliminating the state."""
    discrete = Discrete(statement)
    x, free, n = discrete.with_solved_state(discrete.read()), discrete.free, discrete.states
    A = discrete.jacobian(x).toarray()
    A /= np.abs(A).max(axis=1, keepdims=True)
    Z = np.eye(len(x))[:, n:]
    Z[free] = -np.linalg.solve(A[:, free], A[:, n:])
    H = discrete.hessian(x, 1.0, np.zeros(len(free))).toarray()
    H += np.tril(H, -1).T
    return discrete.objective(x - Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ discrete.gradient(x)))


@pytest.mark.parametrize(
    "twin",
    [Twin(orders=8), Twin(orders=-8, pde=1e9), Twin(orders=8, penalty=1e9, objective=1e-9)],
    ids=["alone", "rescaled", "with a penalty"],
)
def test_a_smooth_weight_on_the_test_function_gives_that_problems_optimum(twin):
    """This is another Galerkin method, so its optimum is not the original's."""
    right = dense_optimum(statement_of(0, twin, smoothly_weighted))
    result = solved(statement_of(0, twin, smoothly_weighted))
    assert result.objective == pytest.approx(right, rel=1e-6, abs=0)

"""Statements that are ill-formed or out of scope get an error that names the cause."""

import numpy as np
import pytest
import ufl
from problems import poisson, square

import ocp_saddle as ocp

# isort: split
from dolfinx import fem


@pytest.fixture(scope="module")
def domain():
    return square(4)


def vector_function(domain):
    if hasattr(fem, "functionspace"):
        return fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
    return fem.Function(fem.VectorFunctionSpace(domain.mesh, ("Lagrange", 1)))


def mixed_function(domain):
    element = ocp.function(domain).function_space.ufl_element()
    if hasattr(fem, "functionspace"):
        from basix.ufl import mixed_element

        return fem.Function(fem.functionspace(domain.mesh, mixed_element([element, element])))
    return fem.Function(fem.FunctionSpace(domain.mesh, ufl.MixedElement([element, element])))


def nan_function(domain):
    function = ocp.function(domain, "data")
    function.x.array[7] = np.nan
    return function


def v(case):
    return case.pde.arguments()[0]


# Each entry gives the keywords to change, from the sound case `c` and its domain `d`.
FAULTS = {
    "vector-valued": lambda c, d: {"state": vector_function(d)},
    "mixed spaces": lambda c, d: {"control": mixed_function(d)},
    "several controls": lambda c, d: {"control": [c.control, ocp.function(d)]},
    "complex": lambda c, d: {"pde": c.pde + 1j * c.state * v(c) * d.dx},
    "two different Functions": lambda c, d: {"control": c.state},
    "same mesh": lambda c, d: {"control": ocp.function(square(2))},
    "must be continuous": lambda c, d: {"state": ocp.function(d, "u", 0)},
    "without a test function": lambda c, d: {"pde": (c.state - c.control) * d.dx},
    "no trial function": lambda c, d: {"pde": ufl.derivative(c.pde, c.state)},
    "residual form": lambda c, d: {"pde": c.pde == 0},
    "must be a functional": lambda c, d: {"objective": c.state * v(c) * d.dx},
    "UFL functional": lambda c, d: {"objective": c.state**2},
    "control does not appear": lambda c, d: {"control": ocp.function(d)},
    "state does not appear": lambda c, d: {"pde": c.control * v(c) * d.dx},
    "DirichletBCs": lambda c, d: {"bcs": [0.0]},
    "must be a pair": lambda c, d: {"control_bounds": 1.0},
    "lower control bound is above": lambda c, d: {"control_bounds": (1.0, 0.0)},
    "lower state bound is above": lambda c, d: {"state_bounds": (lambda x: x[0] - 1, -0.5)},
    "depends on the state": lambda c, d: {"control_bounds": (None, 2 * c.state)},
    "outside the state bounds": lambda c, d: {"state_bounds": (0.1, None)},
    "upper control bound is NaN": lambda c, d: {"control_bounds": (None, nan_function(d))},
    "Dirichlet data are NaN": lambda c, d: {"bcs": [ocp.dirichlet(c.state, np.nan, d)]},
    "NaN or infinity in the PDE": lambda c, d: {"pde": c.pde + nan_function(d) * v(c) * d.dx},
    "NaN or infinity in the objective": lambda c, d: {
        "objective": c.objective + nan_function(d) * c.state * d.dx
    },
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faulty_statement(domain, cause):
    case = poisson(domain)
    keywords = vars(case) | FAULTS[cause](case, domain)
    with pytest.raises(ocp.InputError, match=cause):
        ocp.ControlProblem(**keywords).solve()
    assert not case.state.x.array.any()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"precondtioner": "pk"}, "use preconditioner"),
        ({"preconditioner": "lu"}, "'pk', 'diagonal' or 'direct'"),
        ({"rtol": 0}, "between 0 and 1"),
        ({"max_outer": 2.5}, "max_outer"),
        ({"resume": True}, "checkpoint"),
        ({"schur": {"pressure": print}}, "no block 'pressure'"),
        ({"schur": {"state": lambda blocks: blocks.K}}, "must return a linalg.Inverse"),
    ],
)
def test_faulty_setting(domain, settings, cause):
    with pytest.raises(ocp.InputError, match=cause):
        poisson(domain).problem().solve(**settings)


def test_five_blocks_need_the_papers_setting(domain):
    with pytest.raises(ocp.InputError, match="no control bounds"):
        poisson(domain, control_bounds=(0, 1)).problem().solve(lifted=True)


def test_first_guess_must_be_finite(domain):
    case = poisson(domain)
    case.control.x.array[3] = np.inf
    with pytest.raises(ocp.InputError, match="first guess for the control"):
        case.problem().solve()

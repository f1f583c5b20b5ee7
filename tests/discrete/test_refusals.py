"""Statements that are ill-formed or out of scope get an error that names the cause."""

import warnings

import basix
import numpy as np
import pytest
import ufl
from problems import poisson, square

import ocp_saddle as ocp
from ocp_saddle._discrete.compat.jit import compile_form, safe_compilation
from ocp_saddle.linalg import _solvers

# isort: split
from dolfinx import fem


@pytest.fixture(scope="module")
def domain():
    return square(4)


def mixed_function(domain):
    element = ocp.function(domain).function_space.ufl_element()
    if hasattr(fem, "functionspace"):
        from basix.ufl import mixed_element

        return fem.Function(fem.functionspace(domain.mesh, mixed_element([element, element])))
    return fem.Function(fem.FunctionSpace(domain.mesh, ufl.MixedElement([element, element])))


def variant_function(domain, variant):
    kind, broken = getattr(basix.LagrangeVariant, variant), variant == "legendre"
    if hasattr(fem, "functionspace"):
        from basix.ufl import element

        lagrange = element("P", "triangle", 2, kind, discontinuous=broken)
        return fem.Function(fem.functionspace(domain.mesh, lagrange))
    from basix.ufl_wrapper import BasixElement

    element = basix.create_element(basix.ElementFamily.P, basix.CellType.triangle, 2, kind, broken)
    with safe_compilation():
        return fem.Function(fem.FunctionSpace(domain.mesh, BasixElement(element)))


def nan_function(domain):
    function = ocp.function(domain, "data")
    function.x.array[7] = np.nan
    return function


def v(case):
    return case.pde.arguments()[0]


# Each entry gives the keywords to change, from the sound case `c` and its domain `d`.
FAULTS = {
    "mixed spaces": lambda c, d: {"control": mixed_function(d)},
    "in neither the PDE nor the objective": lambda c, d: {"control": [c.control, ocp.function(d)]},
    "listed twice": lambda c, d: {"control": [c.control, c.control]},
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
    "functional.* not a compiled form": lambda c, d: {"objective": compile_form(c.objective)},
    "F = 0, not a compiled form": lambda c, d: {"pde": compile_form(c.pde)},
    "bound .* not a compiled form": lambda c, d: {"state_bounds": (compile_form(c.pde), None)},
    "functional.* written with ==": lambda c, d: {"objective": c.objective == 0},
    "for a == L": lambda c, d: {"pde": ufl.derivative(c.pde, c.state) == v(c) * d.dx},
    "bound .* not an integral": lambda c, d: {"state_bounds": (None, ocp.function(d) * d.dx)},
    "pair .* not a comparison": lambda c, d: {"state_bounds": c.state <= 1},
    "'data' in the objective lives on another mesh": lambda c, d: {
        "objective": (c.state - ocp.function(square(4), "data")) ** 2 * d.dx
    },
    "'data' in the PDE lives on another mesh": lambda c, d: {
        "pde": c.pde + ocp.function(square(2), "data") * v(c) * d.dx
    },
    "SpatialCoordinate in the PDE belongs to another mesh": lambda c, d: {
        "pde": c.pde + ufl.SpatialCoordinate(square(2).mesh)[0] * v(c) * d.dx
    },
    "upper state bound is defined on another mesh": lambda c, d: {
        "state_bounds": (None, ocp.function(square(2)))
    },
    "DirichletBCs": lambda c, d: {"bcs": [0.0]},
    "no other expression of it": lambda c, d: {"bcs": [ocp.dirichlet(c.state, c.control**2, d)]},
    "not on the state's function space": lambda c, d: {"bcs": [ocp.dirichlet(c.control, 0.0, d)]},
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


@pytest.mark.parametrize("variant", ["legendre", "bernstein"])
def test_bounds_need_point_values(domain, variant):
    case, control = poisson(domain, control_bounds=(None, 1.0)), variant_function(domain, variant)
    case.objective, case.pde = (
        ufl.replace(form, {case.control: control}) for form in (case.objective, case.pde)
    )
    case.control = control
    with pytest.raises(ocp.InputError, match=f"upper control bound .* {variant.capitalize()}"):
        case.problem()


def test_direct_needs_pivoting(domain, monkeypatch):
    monkeypatch.setattr(_solvers, "has_package", lambda name: False)
    with pytest.raises(ocp.InputError, match=r"pivoting.* MUMPS"):
        poisson(domain).problem().solve(preconditioner="direct")


def test_only_unread_petsc_options_get_a_warning(domain):
    read = {"-ksp_max_it": 500, "ksp_rtol": 1e-9}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = poisson(domain).problem()
        problem.solve(petsc_options=read | {"ksp_veiw": None})
        problem.solve(petsc_options=read)  # takes no step
        ocp.solve_refined(lambda d: poisson(d).problem(), domain, 1, petsc_options={"typo": 1})
    ours = [w for w in caught if "PETSc option" in str(w.message)]
    assert [str(w.message).split("option ")[1] for w in ours] == [
        f"{name} (see -ksp_view)" for name in ("ksp_veiw", "typo")
    ]
    assert {w.filename for w in ours} == {__file__}

"""solve_linear gives the solution or a named error, on any number of ranks."""

from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dense_reference import COMM, assert_close, gathered, rerun_on_two_ranks
from problems import assembled, square

import ocp_saddle as ocp
from ocp_saddle._discrete.compat.fem import assemble_matrix
from ocp_saddle._discrete.compat.jit import compile_form
from ocp_saddle._discrete.input.dirichlet import dirichlet_data
from ocp_saddle._discrete.spaces.values import owned
from ocp_saddle._plan import limits
from ocp_saddle.linalg._options import options

DEFAULTS = {
    "unit": 1.0,
    "left": 1.0,  # the conductivity of the left half
    "inclusion": 1.0,
    "wind": 0.0,
    "reaction": 0.0,
    "penalty": 0.0,
    "source": 1.0,
    "slope": 0.0,
    "wall": 0.0,
}


class Equation:
    """One form for all cases, so that it is compiled once."""

    def __init__(self):
        domain = square(24)
        self.u = u = ocp.function(domain, "u")
        v, (x, y) = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
        self.constants = c = {name: ocp.constant(domain, 0.0) for name in DEFAULTS}
        inside = ufl.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25
        k = ufl.conditional(inside, c["inclusion"], 1) * ufl.conditional(x < 0.5, c["left"], 1)
        rest = c["wind"] * u.dx(0) + c["reaction"] * u - c["source"] - c["slope"] * (x - 0.5)
        self.pde = c["unit"] * (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + rest * v) * domain.dx
        self.pde += c["unit"] * c["penalty"] * (u - c["wall"]) * v * domain.ds
        self.walls = [ocp.dirichlet(u, c["wall"], domain)]

    def solve(self, walls=True, **values):
        for name, value in (DEFAULTS | values).items():
            self.constants[name].value = value
        self.u.x.array[:] = 7.0
        ocp.solve_linear(self.pde, self.u, self.walls if walls else None)
        return gathered(owned(self.u))

    def system(self):
        self.u.x.array[:] = 0.0
        K = assemble_matrix(compile_form(ufl.derivative(self.pde, self.u)))
        rows = scipy.sparse.csr_matrix(K.getValuesCSR()[::-1], (len(owned(self.u)), K.size[1]))
        K.destroy()
        return scipy.sparse.vstack(COMM.allgather(rows)).tocsr(), -gathered(assembled(self.pde))

    def by_scipy(self, walls):
        K, b = self.system()
        x, fixed = map(gathered, dirichlet_data(self.u, self.walls if walls else []))
        x[~fixed] = scipy.sparse.linalg.spsolve(K[~fixed][:, ~fixed], (b - K @ x)[~fixed])
        return x


@pytest.fixture(scope="module")
def equation():
    return Equation()


@pytest.mark.parametrize(
    ("walls", "values", "tolerance"),
    [
        (True, {"wall": 2.0}, 1e-11),
        (True, {"reaction": -81.0}, 1e-10),
        (True, {"reaction": -900.0}, 1e-10),
        (True, {"reaction": -6000.0}, 1e-10),
        (True, {"reaction": 1e9}, 1e-11),
        (True, {"wind": 30.0}, 1e-11),
        (True, {"wind": 1e5}, 1e-10),
        (True, {"unit": -1e-30}, 1e-11),
        (True, {"unit": 1e30, "source": 1e-60}, 1e-11),
        (True, {"inclusion": 1e-12}, 1e-11),
        (True, {"inclusion": 1e8}, 1e-5),
        (True, {"source": 0.0}, 0.0),
        (False, {"penalty": 1e12, "wall": 1.0}, 1e-11),
        (False, {"penalty": 1e30, "wall": 1.0, "reaction": -900.0}, 1e-10),
        (False, {"reaction": 1e-4}, 1e-6),
    ],
    ids=str,
)
def test_agrees_with_a_factorisation(equation, walls, values, tolerance):
    assert_close(equation.solve(walls, **values), equation.by_scipy(walls), tolerance)


@pytest.mark.parametrize("values", [{}, {"unit": 1e-20}, {"inclusion": 1e4}], ids=str)
def test_insulated_body_with_balanced_sources_gets_mean_zero(equation, values):
    x = equation.solve(False, source=0.0, slope=1.0, **values)
    weights = gathered(assembled(equation.pde.arguments()[0] * ufl.dx))
    K, b = equation.system()
    assert_close(K @ x, b, 1e-7)
    assert abs(weights @ x) < 1e-14


@pytest.mark.parametrize(
    ("walls", "values", "cause"),
    [
        (False, {}, "sources must cancel"),
        (False, {"source": 1e-5, "slope": 1.0}, "sources must cancel"),
        (False, {"source": 0.0, "slope": 1.0, "wind": 3.0}, "sources must cancel"),
        (False, {"unit": 1e-30}, "sources must cancel"),
        (False, {"penalty": 1e-11}, "nearly singular"),
        (True, {"inclusion": 1e15}, "extreme contrast"),
        (True, {"left": 0.0}, "source where it has no operator"),
        (True, {"source": np.nan}, "NaN or infinity in the PDE"),
        (True, {"wall": np.inf}, "Dirichlet data"),
    ],
    ids=str,
)
def test_failure_is_named_and_leaves_the_unknown_alone(equation, walls, values, cause):
    with pytest.raises(ocp.Error, match=cause):
        equation.solve(walls, **values)
    assert np.all(gathered(equation.u.x.array) == 7.0)


def test_resonance_is_refused(equation):
    equation.solve()
    stiffness = equation.system()[0]
    equation.solve(reaction=1.0)
    free = ~gathered(dirichlet_data(equation.u, equation.walls)[1])
    K, M = (A[free][:, free].toarray() for A in (stiffness, equation.system()[0] - stiffness))
    with pytest.raises(ocp.Error, match="resonance"):
        equation.solve(reaction=-COMM.bcast(scipy.linalg.eigvalsh(K, M)[0]))


def test_only_what_multigrid_cannot_solve_is_factorised(equation, monkeypatch):
    monkeypatch.setitem(limits._FACTORISABLE, 2, 0)
    assert equation.solve(False, penalty=1e9, wall=1.0).max() == pytest.approx(1.0736, abs=1e-3)
    with pytest.raises(ocp.Error, match="too large to factorise"):
        equation.solve(reaction=-6000.0)
    with options({"forward_pc_type": "redundant"}):
        assert_close(equation.solve(reaction=-6000.0), equation.by_scipy(True), 1e-10)


def test_ill_formed_input_is_refused(equation):
    u, pde = equation.u, equation.pde
    v = pde.arguments()[0]
    for form, cause in (
        (compile_form(pde), "compiled form"),
        (ufl.derivative(pde, u) == v * ufl.dx, "=="),
        (ufl.derivative(pde, u), "no trial function"),
        (pde + u**2 * v * ufl.dx, "linear in u"),
        (pde + ufl.conditional(u > 0, 1, 0) * v * ufl.dx, "linear in u"),
        (pde + v * ufl.dx(3), "no subdomain_data"),
    ):
        with pytest.raises(ocp.InputError, match=cause):
            ocp.solve_linear(form, u)


def test_options_can_cut_multigrid_short(equation):
    with options({"forward_ksp_max_it": 2}):
        assert_close(equation.solve(reaction=-900.0), equation.by_scipy(True), 1e-10)
        with pytest.raises(ocp.Error, match="extreme contrast"):
            equation.solve(inclusion=1e15)
        with pytest.raises(ocp.Error, match="sources must cancel"):
            equation.solve(False)


def test_rerun_on_two_ranks(mpirun):
    chosen = (
        "test_insulated_body_with_balanced_sources_gets_mean_zero[{}]",
        "test_options_can_cut_multigrid_short",
    )
    others = Path(__file__).parents[1] / "discrete" / "test_tags_and_bounds.py"
    rerun_on_two_ranks(mpirun, others, *(f"{__file__}::{name}" for name in chosen))

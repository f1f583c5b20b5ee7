"""PdeSolver gives SciPy's solution, also after a refresh, or raises."""

from functools import cache

import numpy as np
import pytest
import ufl
from dense_reference import COMM, assert_close, gathered, rerun_on_two_ranks
from problems import square
from scipy import sparse
from scipy.sparse.linalg import spsolve
from ufl import div, dot, grad, inner, sym

import ocp_saddle as ocp
from ocp_saddle._base.algebra import Scope, to_csr
from ocp_saddle._discrete.model.model import Model
from ocp_saddle._pde.failures import InnerFailure
from ocp_saddle._pde.solver import PdeSolver
from ocp_saddle._plan import limits
from ocp_saddle.linalg._options import options

# isort: split
from dolfinx import mesh


@cache
def stated(kind):
    """A problem, and the Constants in its operator."""
    domain = square(10)
    if "quadrilaterals" in kind:
        domain = ocp.geometry.Domain(
            mesh.create_unit_square(COMM, 8, 8, mesh.CellType.quadrilateral)
        )
    c = {name: ocp.constant(domain, 0.0) for name in ("contrast", "wind", "reaction")}
    k = 1 + c["contrast"] * ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[1] < 0.5, 1, 0)
    f = ocp.constant(domain, 1.0)
    if "flow" in kind:
        w = ocp.function(domain, ["u", "p"], degree=[2, 1], vector=[True, False])
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
        F = inner(grad(u), grad(v)) + k * dot(u, v) - p * div(v) - q * div(u) - f * v[0]
        bcs = [ocp.dirichlet(w.sub(0), (0.0, 0.0), domain, at=(0, 0))]
    elif kind == "filtered solid":
        w = ocp.function(domain, ["u", "r"], vector=[True, False])
        (u, r), (v, s) = ufl.split(w), ufl.TestFunctions(w.function_space)
        F = k * (inner(sym(grad(u)), sym(grad(v))) + div(u) * div(v)) + r * div(v)
        F += 1e-2 * dot(grad(r), grad(s)) + (r - f) * s
        bcs = [ocp.dirichlet(w.sub(0), (0.0, 0.0), domain)]
    else:
        w = ocp.function(domain, "u")
        v = ufl.TestFunction(w.function_space)
        F = k * dot(grad(w), grad(v)) + (c["wind"] * w.dx(0) + c["reaction"] * w - f) * v
        bcs = [ocp.dirichlet(w, 0.0, domain)] if kind == "held" else []
    dx = domain.dx(degree=4)
    J = inner(w, w) * dx
    return ocp.ControlProblem(objective=J, pde=F * dx, state=w, control=f, bcs=bcs), c


@pytest.fixture
def operator(monkeypatch):
    monkeypatch.setitem(limits._FACTORISED_SYSTEM, 2, 0)

    def make(kind, **values):
        problem, constants = stated(kind)
        for name, constant in constants.items():
            constant.value = values.get(name, 0.0)
        model = scope.own(Model(problem._statement))
        return model.linearise(model.guess).K, model.state

    with Scope() as scope:
        yield make


def assert_solves(solver, K, state):
    load = np.random.default_rng(COMM.rank).uniform(0, 1, len(state.free))
    free, whole = gathered(state.free), sparse.vstack(COMM.allgather(to_csr(K))).tocsr()
    for transpose in (False, True):
        exact, A = np.zeros(len(free)), whole[free][:, free]
        exact[free] = spsolve((A.T if transpose else A).tocsc(), gathered(load)[free])
        assert_close(gathered(solver.solve_directly(load, 1e-12, transpose=transpose)), exact, 1e-9)


@pytest.mark.parametrize("factorise", [True, False])
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("held", [{}, {"contrast": 1e4}, {"wind": 5.0}, {}]),
        ("insulated", [{"reaction": 1e-2}, {"reaction": 1.0}]),
        ("flow", [{}, {"contrast": 1e4}]),
        ("filtered solid", [{}, {"contrast": 1e2}]),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_solves_after_each_refresh(operator, kind, changes, factorise):
    with PdeSolver(*operator(kind, **changes[0]), factorise) as solver:
        for values in changes:
            K, state = operator(kind, **values)
            solver.refresh(K)
            assert_solves(solver, K, state)
            assert solver.factorised == factorise
            assert solver.iterations == 0 if factorise else 0 < solver.iterations < 120


@pytest.mark.parametrize("factorise", [True, False])
def test_a_small_change_keeps_the_inverse(operator, factorise):
    K, state = operator("held")
    with PdeSolver(K, state, factorise) as solver:
        assert_solves(solver, K, state)
        first, (K, _) = solver._inverse, operator("held", contrast=0.01)
        solver.refresh(K)
        assert_solves(solver, K, state)
        assert solver._inverse is first


@pytest.mark.parametrize("factorise", [True, False])
def test_a_singular_operator_raises_until_it_is_regular(operator, factorise):
    K, state = operator("insulated")
    with PdeSolver(K, state, factorise) as solver:
        for reaction in (0.0, -300.0, 0.0, 1.0):
            K, _ = operator("insulated", reaction=reaction)
            solver.refresh(K)
            if reaction:
                assert_solves(solver, K, state)
                continue
            with pytest.raises(InnerFailure, match="singular"):
                solver.solve_directly(state.lumped, 1e-10)
            assert state.typical(solver.solve(state.lumped, 1e-2)) > 1e8


@pytest.mark.parametrize("factorise", [True, False])
def test_an_operator_that_is_not_finite_raises(operator, factorise):
    K, state = operator("held")
    with PdeSolver(K, state, factorise) as solver:
        assert_solves(solver, K, state)
        K.shift(np.nan)
        solver.refresh(K)
        with pytest.raises(InnerFailure):
            solver.solve_directly(state.lumped, 1e-10)


def test_the_krylov_method_reads_options(operator):
    K, state = operator("held")
    with options({"krylov_pde_ksp_max_it": 2}), PdeSolver(K, state) as solver:
        assert_solves(solver, K, state)
        assert solver.factorised


def test_a_pressure_on_quadrilaterals_gets_the_interval_of_its_element(operator):
    K, state = operator("flow on quadrilaterals")
    assert state.anatomy.jacobi_intervals[1] == pytest.approx((1 / 4, 9 / 4))
    with PdeSolver(K, state) as solver:
        assert_solves(solver, K, state)
        assert not solver.factorised and solver.iterations < 120


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

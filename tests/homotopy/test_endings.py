"""Problems with no optimum, and solves that go wrong, never end as converged."""

import numpy as np
import pytest
import ufl
from problems import Case, check_optimality, poisson, square

import ocp_saddle as ocp
from benchmarks import problem_kinds
from ocp_saddle import linalg
from ocp_saddle._homotopy import diagnosis
from ocp_saddle._verdict.certificate import Certificate
from ocp_saddle.forms import quasilinear

INFEASIBLE = {
    "the control is too weak": {
        "control_bounds": (0, 1),
        "state_bounds": (lambda x: 4 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]), None),
    },
    "the control is too strong": {"control_bounds": (10, None), "state_bounds": (None, 0.5)},
    "by a hair": {"control_bounds": (10, 20), "state_bounds": (None, 0.72)},  # u reaches 0.727
    "the control is fixed": {"control_bounds": (10, 10), "state_bounds": (None, 0.5)},
    "nonlinear": {"control_bounds": (10, None), "state_bounds": (None, 0.5), "cubic": 1.0},
}


@pytest.mark.parametrize("preconditioner", ["pk", "direct"])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_bounds(name, preconditioner):
    with pytest.raises(ocp.InfeasibleError, match="infeasible") as caught:
        poisson(square(8), **INFEASIBLE[name]).problem().solve(preconditioner=preconditioner)
    assert not caught.value.result.converged


def test_feasible_by_a_hair():
    case = poisson(square(8), control_bounds=(10, 20), state_bounds=(None, 0.73))
    check_optimality(case, case.problem().solve())


def test_a_feasible_iterate_outweighs_local_evidence_of_infeasibility(monkeypatch):
    def solve():
        return quasilinear.build(square(8), p=3).solve(method="homotopy")

    sound = solve()
    monkeypatch.setattr(Certificate, "objective_to_beat", lambda *_: np.inf)  # no feasible start
    monkeypatch.setattr(diagnosis, "separates", lambda *_: True)
    assert solve().objective == pytest.approx(sound.objective, rel=1e-8)
    monkeypatch.setattr(diagnosis.Diagnosis, "_is_feasible", lambda *_: False)
    with pytest.raises(ocp.InfeasibleError, match="near the last iterate"):
        solve()


def test_pde_without_solution_is_infeasible():
    case = poisson(square(8), control_bounds=(1, 2))
    case.bcs = []  # an insulated body cannot take a positive source
    with pytest.raises(ocp.InfeasibleError):
        case.problem().solve()


@pytest.mark.parametrize("preconditioner", ["pk", "direct"])
@pytest.mark.parametrize(
    "changes",
    [{"tracking": -1.0}, {"alpha": -1.0}, {"tracking": -1.0, "control_bounds": (None, 0)}],
    ids=["wrong sign", "negative cost", "one bound"],
)
def test_concave_objective_is_unbounded(changes, preconditioner):
    with pytest.raises(ocp.UnboundedError, match="unbounded"):
        poisson(square(8), **changes).problem().solve(preconditioner=preconditioner)


def test_linear_objective_is_unbounded_unless_bounds_stop_it():
    domain = square(8)
    case = poisson(domain)
    case.objective = -case.state * domain.dx
    with pytest.raises(ocp.UnboundedError):
        case.problem().solve()
    case.state.x.array[:] = case.control.x.array[:] = 0.0
    case.control_bounds = (None, 1.0)
    check_optimality(case, case.problem().solve())


def test_a_maximum_at_the_first_guess_is_left():
    domain = square(8)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
    J = ((u**2 - 1) ** 2 + 1e-2 * f**2) * dx
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - f) * v) * dx
    result = Case(J, F, u, f, []).problem().solve()
    assert np.abs(u.x.array) == pytest.approx(np.sqrt(1 - 0.5e-2), rel=1e-6)
    assert any("saddle point" in note for note in result.notes)


def test_too_few_steps_raise_with_the_result():
    problem = poisson(square(8), state_bounds=(None, 0.5)).problem()
    with pytest.raises(ocp.ConvergenceError, match="max_outer = 2") as caught:
        problem.solve(max_outer=2)
    result = caught.value.result
    assert (result.converged, result.outer_iterations) == (False, 2)
    assert result.residual > 1e-8


def test_a_failing_inner_solver_gives_way_to_a_sturdier_one():
    case = poisson(square(16), control_bounds=(0, 10))
    result = case.problem().solve(petsc_options={"ksp_max_it": 4})
    check_optimality(case, result)
    assert any("MINRES stopped" in note for note in result.notes)


def test_a_step_that_is_not_convex_is_shortened_and_multigrid_stays():
    kind = problem_kinds.KINDS["coefficient control"]
    result, direct = (
        problem_kinds.build(square(64), kind, 1e-6).solve(preconditioner=name)
        for name in ("pk", "direct")
    )
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)
    assert not any("factorised" in note for note in result.notes)
    assert sum(result.inner_iterations) < {"hypre": 1100, "gamg": 2000}[linalg.amg_backend()]


def test_a_useless_preconditioner_cannot_fake_convergence():
    def blind(blocks):
        return linalg.Shell(lambda b, x: x.set(0.0))

    with pytest.raises(ocp.ConvergenceError):
        poisson(square(8)).problem().solve(schur={"state": blind}, max_outer=30)

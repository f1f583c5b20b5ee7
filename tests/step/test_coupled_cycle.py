"""GMRES with one multigrid cycle on state and adjoint together."""

import json
from unittest import mock

import numpy as np
import pytest
from problems import relative_l2_distance, square

import ocp_saddle as ocp
from benchmarks.problem_kinds import KINDS, Kind, build
from ocp_saddle._step.schur import pair
from ocp_saddle.forms import boundary_observation, oven, state_constraints
from ocp_saddle.geometry import unit_cube, unit_disc
from ocp_saddle.linalg import _levels

COUPLED = "GMRES with a coupled cycle"
CONFLICTING = Kind(control="subdomain", state_bounds=(None, 0.5))
PROBLEMS = {
    "control bounds": lambda: build(square(56), KINDS["control bounds"], 1e-6),
    "state bound": lambda: build(square(56), CONFLICTING, 1e-5),
    "convection": lambda: build(
        square(56), Kind(operator="convection", control_bounds=(0, 1)), 1e-3
    ),
    "semilinear": lambda: build(
        square(56), Kind(operator="semilinear", control_bounds=(0, 9)), 1e-4
    ),
    "both bounds in 3D": lambda: oven.build(unit_cube(1 / 12)),
}


def solvers(result):
    return {step.solver for step in result.history}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_agrees_with_the_direct_solver_on_one_hierarchy(name):
    with mock.patch.object(_levels, "coarsened", wraps=_levels.coarsened) as coarsening:
        result = PROBLEMS[name]().solve()
    direct = PROBLEMS[name]().solve(preconditioner="direct")
    assert (solvers(result), result.notes, coarsening.call_count) == ({COUPLED}, [], 1)
    assert result.objective == pytest.approx(direct.objective, rel=1e-8)
    assert relative_l2_distance(result.control, direct.control) < 1e-5


@pytest.mark.parametrize(("kind", "most"), [(KINDS["control bounds"], 4), (CONFLICTING, 10)])
def test_the_count_stays_flat_under_refinement(kind, most):
    results = [build(square(n), kind, 1e-5).solve() for n in (56, 128)]
    coarse, fine = (np.mean(result.inner_iterations) for result in results)
    assert solvers(results[1]) == {COUPLED}
    assert fine <= min(most, 1.5 * coarse)


def test_it_lasts_through_a_barrier_that_starts_from_a_coarser_mesh():
    result = ocp.solve_refined(oven.build, unit_cube(1 / 6), 1)
    assert solvers(result) == {COUPLED}
    assert np.mean(result.inner_iterations) <= 10
    assert sum(result.inner_iterations) <= 160


def test_bounds_that_hold_at_the_same_nodes_do_not_jam_the_barrier():
    """The cycle's errors are largest there, and its own residual does not show them."""
    kind = Kind(degrees=(2, 1), state_bounds=(None, 0.5), control_bounds=(0, 12))
    result = ocp.solve_refined(lambda domain: build(domain, kind, 1e-4), square(8), 2)
    assert result.history[0].solver == COUPLED
    assert result.outer_iterations <= 30


def test_a_cycle_that_fails_hands_over_to_pk(monkeypatch):
    sound = PROBLEMS["control bounds"]().solve()
    monkeypatch.setattr(pair.PairCycle, "solve", lambda _, u, p: (np.nan * u, np.nan * p))
    result = PROBLEMS["control bounds"]().solve()
    assert result.history[-1].solver == "MINRES with P_k"
    assert result.notes[0].endswith("the steps are solved by MINRES with P_k")
    assert result.objective == pytest.approx(sound.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("make", "settings", "solver"),
    [
        (PROBLEMS["control bounds"], {}, COUPLED),
        (PROBLEMS["control bounds"], {"preconditioner": "pk"}, "MINRES with P_k"),
        (PROBLEMS["control bounds"], {"petsc_options": {"ksp_type": "minres"}}, "MINRES with P_k"),
        (lambda: boundary_observation.build(square(56)), {}, "MINRES with P_k"),
        (lambda: state_constraints.build(unit_disc(0.03)), {}, "MINRES with P_k"),
    ],
)
def test_explain_header_and_history_name_the_route(make, settings, solver, capfd):
    problem = make()
    problem.explain(**settings)
    assert f"Each step: {solver} and " in capfd.readouterr().out
    result = problem.solve(verbose=True, **settings)
    assert f"{solver} and " in capfd.readouterr().out.splitlines()[0]
    assert solvers(result) == {solver}


def test_two_ranks_need_about_the_serial_iterations(mpirun):
    runs = [mpirun(ranks, __file__) for ranks in (1, 2)]
    assert [done.returncode for done in runs] == [0, 0], runs[1].stderr
    for one, two in zip(*(json.loads(done.stdout) for done in runs), strict=True):
        assert one["solvers"] == two["solvers"] == [COUPLED]
        assert two["objective"] == pytest.approx(one["objective"], rel=1e-8)
        assert two["count"] <= 1.5 * one["count"]


if __name__ == "__main__":
    domain = ocp.geometry.unit_square(1 / 56)
    problems = [build(domain, CONFLICTING, 1e-5), PROBLEMS["both bounds in 3D"]()]
    rows = [
        {
            "objective": r.objective,
            "count": np.mean(r.inner_iterations),
            "solvers": sorted(solvers(r)),
        }
        for r in (problem.solve() for problem in problems)
    ]
    if domain.mesh.comm.rank == 0:
        print(json.dumps(rows))

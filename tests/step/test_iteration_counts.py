"""MINRES iterations per solve, to 1e-6, and the choices that the solver makes to keep them few."""

import json
from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np
import pytest
from problems import square

import ocp_saddle as ocp
from benchmarks.problem_kinds import KINDS, Kind, build
from ocp_saddle import linalg
from ocp_saddle._step.schur.riccati import Riccati
from ocp_saddle.geometry import unit_cube

CONFLICTING = Kind(control="subdomain", state_bounds=(None, 0.5))


def mean_count(domain, kind, alpha):
    result = build(domain, kind, alpha).solve(petsc_options={"ksp_rtol": 1e-6})
    assert not result.notes
    return np.mean(result.inner_iterations)


@pytest.mark.parametrize(
    ("name", "alpha"),
    [
        *product(["boundary control", "boundary observation"], [1.0, 1e-4, 1e-6]),
        *product(["subdomain control"], [1e-4, 1e-6]),  # at alpha = 1, N plays no part
    ],
)
def test_a_jump_in_reach_or_observation_keeps_the_count_flat(name, alpha):
    coarse, fine = (mean_count(square(n), KINDS[name], alpha) for n in (32, 96))
    assert fine <= min(25, 1.25 * coarse)


@pytest.mark.parametrize("name", ["boundary control", "boundary observation"])
def test_the_boundary_of_a_cube(name):
    assert mean_count(unit_cube(1 / 14), replace(KINDS[name], dimension=3), 1e-4) <= 25


def test_an_active_state_bound():
    assert mean_count(square(64), KINDS["state bound"], 1e-4) <= 20


def test_most_steps_match_without_a_hierarchy_of_their_own():
    fresh_start = mock.patch.object(
        Riccati, "_picard_step", autospec=True, side_effect=Riccati._picard_step
    )
    with fresh_start as picard_step:
        result = build(square(128), KINDS["control bounds"], 1e-8).solve(preconditioner="pk")
    assert 1 <= picard_step.call_count <= result.outer_iterations / 3
    assert np.mean(result.inner_iterations) <= 12


def test_a_state_bound_beside_a_limited_control_is_factorised_with_a_note():
    chosen, kept, direct = (
        build(square(48), CONFLICTING, 1e-5).solve(**settings)
        for settings in (
            {},
            {"petsc_options": {"adjoint_pc_type": linalg.amg_backend()}},
            {"preconditioner": "direct"},
        )
    )
    assert any("lumped and factorised" in note for note in chosen.notes)
    assert not any("lumped and factorised" in note for note in kept.notes)
    assert chosen.objective == pytest.approx(direct.objective, rel=1e-8)
    assert np.mean(chosen.inner_iterations) <= 20
    assert sum(chosen.inner_iterations) < sum(kept.inner_iterations)


@pytest.mark.parametrize("name", ["distributed", "convection", "boundary observation"])
def test_eliminating_the_control_changes_neither_the_answer_nor_the_count(name, capfd):
    def solve(**settings):
        result = build(square(24), KINDS[name], 1e-4).solve(
            petsc_options={"ksp_view": None}, **settings
        )
        return result, "S_2^-1" in capfd.readouterr().out

    two, has_third = solve()
    assert not has_third
    three, has_third = solve(schur={"control": lambda b: linalg.Cholesky(b.control_block)})
    assert has_third
    f, g = two.control.x.array, three.control.x.array
    assert np.abs(f - g).max() <= 1e-7 * np.abs(g).max()
    assert sum(two.inner_iterations) <= sum(three.inner_iterations) + 2


def test_two_ranks_need_about_the_serial_iterations(mpirun):
    runs = [mpirun(ranks, __file__) for ranks in (1, 2)]
    assert [done.returncode for done in runs] == [0, 0], runs[1].stderr
    for one, two in zip(*(json.loads(done.stdout) for done in runs), strict=True):
        assert two["objective"] == pytest.approx(one["objective"], rel=1e-8)
        assert two["count"] <= 1.3 * one["count"]


if __name__ == "__main__":
    domain = ocp.geometry.unit_square(1 / 48)
    kinds = (KINDS["boundary control"], KINDS["state bound"], CONFLICTING)
    results = [build(domain, kind, 1e-5).solve() for kind in kinds]
    if domain.mesh.comm.rank == 0:
        rows = [{"objective": r.objective, "count": np.mean(r.inner_iterations)} for r in results]
        print(json.dumps(rows))

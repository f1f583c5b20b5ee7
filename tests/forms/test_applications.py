"""The paper's two problems: against a direct solver, on several ranks, and from coarse to fine."""

import json

import numpy as np
import pytest
from problems import relative_l2_distance

import ocp_saddle as ocp
from ocp_saddle.forms import boundary_observation, state_constraints
from ocp_saddle.geometry import unit_disc, unit_square


@pytest.fixture(scope="module")
def disc():
    return unit_disc(0.05)


def assert_same_optimum(result, reference):
    assert result.objective == pytest.approx(reference.objective, rel=1e-8)
    assert relative_l2_distance(result.control, reference.control) < 1e-5


@pytest.mark.parametrize("alpha", [1e-2, 1e-4])
def test_boundary_observation_agrees_with_the_direct_solver(alpha):
    domain = unit_square(1 / 64)
    pk, diagonal, direct = (
        boundary_observation.build(domain, alpha).solve(preconditioner=name)
        for name in ("pk", "diagonal", "direct")
    )
    assert_same_optimum(pk, direct)
    assert_same_optimum(diagonal, direct)
    assert pk.outer_iterations <= 3
    assert sum(pk.inner_iterations) < 0.75 * sum(diagonal.inner_iterations)


@pytest.mark.parametrize("alpha", [1e-3, 1e-6, 1e-10])
def test_state_constraints_agree_with_the_direct_solver(disc, alpha):
    direct = state_constraints.build(disc, alpha).solve(preconditioner="direct")
    for settings in ({}, {"preconditioner": "diagonal"}, {"lifted": True}):
        result = state_constraints.build(disc, alpha).solve(**settings)
        assert_same_optimum(result, direct)
        assert result.state.x.array.max() == 0.5
        assert not result.notes


@pytest.mark.parametrize("alpha", [1e-3, 1e-6, 1e-10])
def test_outer_steps_stay_few_as_the_mesh_is_refined(disc, alpha):
    single = state_constraints.build(disc.refine(), alpha).solve()
    refined = ocp.solve_refined(state_constraints.build, disc, 1, parameters={"alpha": alpha})
    assert single.outer_iterations <= 18
    assert not single.notes
    assert refined.outer_iterations <= 8
    assert refined.objective == pytest.approx(single.objective, rel=1e-8)
    assert sum(refined.inner_iterations) < sum(single.inner_iterations) < 400


def test_multipliers_live_on_the_active_set(disc):
    result = state_constraints.build(disc).solve()
    u, active = result.state.x.array, result.state_active.x.array
    assert active.sum() > 100
    assert np.all(u[active == 1] == 0.5)
    assert np.array_equal(np.sign(result.state_multiplier.x.array), active)
    assert not result.control_multiplier.x.array.any()


ON_RANKS = """
import json
from mpi4py import MPI
import ocp_saddle as ocp
from ocp_saddle.forms import boundary_observation, state_constraints

def lopsided(domain):
    '''Only a sliver of the disc has a bound within reach.'''
    return state_constraints.build(domain, bound=lambda x: 10 * (x[0] < 0.7) + 0.2)

disc, square = ocp.geometry.unit_disc(0.1), ocp.geometry.unit_square(1 / 16)
results = {
    "observation": boundary_observation.build(square).solve(),
    "disc": state_constraints.build(disc).solve(),
    "direct": state_constraints.build(disc).solve(preconditioner="direct"),
    "refined": ocp.solve_refined(state_constraints.build, disc, 1),
    "few active": lopsided(disc).solve(),
    "few active, lifted": lopsided(disc).solve(lifted=True),
    "all active": state_constraints.build(disc, bound=-1.0).solve(),
    "all active, lifted": state_constraints.build(disc, bound=-1.0).solve(lifted=True),
}
shares = {
    name: MPI.COMM_WORLD.allgather(results[name].state_active.x.array.mean())
    for name in ("few active", "all active")
}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([{name: result.objective for name, result in results.items()}, shares]))
"""


@pytest.fixture(scope="module")
def on_ranks(mpirun):
    def run(ranks):
        done = mpirun(ranks, "-c", ON_RANKS, timeout=240)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.fixture(scope="module")
def serial(on_ranks):
    return on_ranks(1)[0]


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_give_the_serial_objective(on_ranks, serial, ranks):
    objectives, active_shares = on_ranks(ranks)
    assert objectives == pytest.approx(serial, rel=1e-8)
    assert set(active_shares["all active"]) == {1.0}
    if ranks == 3:
        assert min(active_shares["few active"]) == 0 < max(active_shares["few active"])


COUNT = """
import ocp_saddle as ocp
from mpi4py import MPI
from ocp_saddle.forms import boundary_observation

result = boundary_observation.build(ocp.geometry.unit_square(1 / 128)).solve()
if MPI.COMM_WORLD.rank == 0:
    print(sum(result.inner_iterations))
"""


def test_two_ranks_need_about_the_serial_iterations(mpirun):
    one, two = (int(mpirun(ranks, "-c", COUNT).stdout) for ranks in (1, 2))
    assert one <= 60
    assert two <= 1.3 * one

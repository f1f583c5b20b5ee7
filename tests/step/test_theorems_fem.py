"""What MINRES needs of the finite element preconditioners, on any number of ranks."""

import numpy as np
import pytest
from dense_reference import (
    COMM,
    assert_close,
    assert_symmetric_positive,
    dense,
    dense_mat,
    gathered,
    rerun_on_two_ranks,
)
from numpy.linalg import cholesky, solve
from scipy.linalg import svdvals
from ufl import SpatialCoordinate, TestFunction, as_vector, dot, grad

import ocp_saddle as ocp
from benchmarks.reproduction.double import double_system
from benchmarks.reproduction.inner_settings import InnerSettings
from benchmarks.reproduction.internals import Assembled
from benchmarks.reproduction.quadruple import quadruple_system
from benchmarks.reproduction.system import PRECONDITIONERS
from ocp_saddle.forms import boundary_observation, state_constraints
from ocp_saddle.geometry import unit_disc, unit_square

TestFunction.__test__ = False  # or pytest would collect it


def convection(domain, control_bounds):
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x, dx = TestFunction(u.function_space), SpatialCoordinate(domain.mesh), domain.dx
    wind = as_vector([0.5 - x[1], x[0] - 0.5])
    return ocp.ControlProblem(
        objective=((u - x[0]) ** 2 + 1e-2 * f**2) / 2 * dx,
        pde=(0.05 * dot(grad(u), grad(v)) + dot(wind, grad(u)) * v - f * v) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain, "left", "top")],
        control_bounds=control_bounds,
    )


@pytest.fixture(scope="module")
def problems():
    """The meshes are just large enough for GAMG to make a second level."""
    square, disc = unit_square(1 / 8), unit_disc(0.22)
    assembled = {
        "boundary": Assembled(boundary_observation.build(square, alpha=1.0)),
        "disc": Assembled(state_constraints.build(disc, alpha=1.0)),
        "convection": Assembled(convection(square, None)),
        "control bounds": Assembled(convection(square, (0.0, 2.0))),
    }
    yield assembled
    for problem in assembled.values():
        problem.close()


def block_probes(system, count=3):
    """Random vectors that each live in one block, whose scales differ by many orders."""
    rng, sizes = np.random.default_rng(COMM.rank), system.block_sizes
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    blocks = np.repeat(np.arange(len(sizes)), count)
    return [rng.standard_normal(len(block_of)) * (block_of == j) for j in blocks]


def assert_fit_for_minres(system):
    """Both preconditioners are congruent to diag(S_j), so its blocks decide their definiteness."""
    for inverse, rows in zip(system.inverses, system.block_sizes, strict=True):
        assert_symmetric_positive(dense(inverse.apply, rows))
    probes = block_probes(system)
    V = gathered(np.transpose(probes))
    for name in PRECONDITIONERS:
        with system.inverse_of(name) as inverse:
            images = gathered(np.transpose([inverse(probe) for probe in probes]))
        assert_symmetric_positive(V.T @ images)
    products = V.T @ gathered(np.transpose([system.times(probe) for probe in probes]))
    assert_close(products, products.T)


def test_the_double_system_is_fit_for_minres(problems):
    with double_system(problems["boundary"], 1e-2) as system:
        assert_fit_for_minres(system)


def test_the_quadruple_system_is_fit_for_minres(problems):
    with quadruple_system(problems["disc"], 1e-3, 1e-7) as system:
        assert len(system.inverses) == 5
        assert_fit_for_minres(system)


@pytest.mark.parametrize("order", ["state last", "adjoint last"])
@pytest.mark.parametrize("name", ["boundary", "disc", "convection", "control bounds"])
def test_the_solvers_own_steps_are_fit_for_minres(problems, name, order):
    patch = problems[name].points[:, 0] > 0.6
    on_control, on_state = patch & (name == "control bounds"), patch & (name == "disc")
    with problems[name].solver_system(order, 1e-3, on_control, on_state) as system:
        assert_fit_for_minres(system)


def matching_eigenvalues(system, weight):
    """Of the inverse C C^T of S_2's approximation, times M + weight K M^-1 K = G^T G.

    They are the squared singular values of G C: forming G^T G would lose too many digits.
    """
    K, B_3 = (dense_mat(system.matrix.getNestSubMatrix(j, j - 1)) for j in (2, 3))
    R = cholesky(-B_3)  # M = R R^T
    G = np.vstack([R.T, np.sqrt(weight) * solve(R, K)])
    C = cholesky(dense(system.inverses[2].apply, system.block_sizes[2]))
    return svdvals(G @ C)[::-1] ** 2


@pytest.mark.parametrize("alpha", [1.0, 1e-3, 1e-6, 1e-10])
def test_the_matching_approximation_is_within_a_factor_of_root_two(problems, alpha):
    with quadruple_system(problems["disc"], alpha, 1e-7, InnerSettings(exact=True)) as system:
        eigenvalues = matching_eigenvalues(system, alpha + 1e-7)
    assert eigenvalues[0] >= np.sqrt(0.5) - 1e-9
    assert eigenvalues[-1] == pytest.approx(np.sqrt(2), abs=1e-9)  # for constants, as K 1 = 0


def test_multigrid_moves_those_bounds_by_under_one_percent(problems):
    with quadruple_system(problems["disc"], 1e-3, 1e-7) as system:
        eigenvalues = matching_eigenvalues(system, 1e-3 + 1e-7)
    assert eigenvalues[[0, -1]] == pytest.approx([np.sqrt(0.5), np.sqrt(2)], rel=0.01)


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

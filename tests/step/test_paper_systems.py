"""The benchmark's matrices and inverses are the paper's, formula by formula."""

import numpy as np
import pytest
from dense_reference import assert_close, chebyshev_inverse, dense, dense_mat
from numpy.linalg import inv, solve

from benchmarks.reproduction import double, published, quadruple
from benchmarks.reproduction.inner_settings import InnerSettings
from benchmarks.reproduction.internals import RHO, Assembled
from benchmarks.reproduction.stopping import solve_as_published
from benchmarks.reproduction.system import as_dense
from ocp_saddle.forms import boundary_observation, state_constraints
from ocp_saddle.geometry import unit_square

STEPS = 2  # not the solver's default, so that an option which misses its solver shows
INNER = InnerSettings(chebyshev_steps=STEPS, exact=True)


def mass_and_stiffness(problem):
    """P1 matrices from the element formulas."""
    space = problem.state.function_space
    points = space.tabulate_dof_coordinates()[:, :2]
    M, K = np.zeros((2, len(points), len(points)))
    for cell in range(space.mesh.topology.index_map(2).size_local):
        nodes = space.dofmap.cell_dofs(cell)
        corners = np.column_stack([np.ones(3), points[nodes]])
        area, gradients = abs(np.linalg.det(corners)) / 2, inv(corners)[1:]
        M[np.ix_(nodes, nodes)] += area / 12 * (1 + np.eye(3))
        K[np.ix_(nodes, nodes)] += area * gradients.T @ gradients
    return M, K


def assert_blocks(system, expected):
    for (i, j), block in expected.items():
        assert_close(dense_mat(system.matrix.getNestSubMatrix(i, j)), block)


def assert_inverses(system, expected):
    for inverse, formula in zip(system.inverses, expected, strict=True):
        assert_close(dense(inverse.apply, len(formula)), formula, 1e-9)


def test_the_double_system():
    problem, alpha = boundary_observation.build(unit_square(1 / 4), alpha=1.0), 1e-2
    M, K = mass_and_stiffness(problem)
    L, C = K + M, chebyshev_inverse(M, STEPS)
    with (
        Assembled(problem) as assembled,
        double.double_system(assembled, alpha, INNER) as system,
    ):
        assert_blocks(system, {(0, 0): alpha * M, (1, 0): M, (1, 1): 0 * M, (2, 1): L})
        assert dense_mat(system.matrix.getNestSubMatrix(2, 2)).sum() == pytest.approx(4)
        assert_inverses(system, [C / alpha, alpha * C, inv(alpha * L @ inv(M) @ L)])


def test_the_quadruple_system():
    problem, alpha, lam = state_constraints.build(quadruple.paper_disc(2), alpha=1.0), 1e-3, 1e-4
    M, K = mass_and_stiffness(problem)
    L, C, a, mu = K + M, chebyshev_inverse(M, STEPS), alpha + lam, lam / (1 + RHO * lam)
    with Assembled(problem) as assembled:
        inactive = np.linalg.norm(assembled.points, axis=1) > 0.6
        ii, F = np.ix_(inactive, inactive), M + np.sqrt(a) * K
        with assembled.paper_system(alpha, lam, INNER, active=~inactive) as system:
            # The solver's A_3 has lambda for mu: in the tables they differ by 1e-12 at most.
            diagonal = [a * M, -mu * L, M + lam * L, -lam * M, lam * M[ii]]
            assert_blocks(system, {(j, j): A for j, A in enumerate(diagonal)})
            assert_blocks(system, {(1, 0): -M, (2, 1): K, (3, 2): -M, (4, 3): M[inactive]})
            S_2, S_4 = (G @ inv(W) @ G / np.sqrt(2) for G, W in ((F, M), (F[ii], M[ii])))
            assert_inverses(system, [C / a, a * C, inv(S_2), C @ (M + a * K @ C @ K) @ C, inv(S_4)])


def test_the_disc_is_round_and_has_the_papers_size():
    domain = quadruple.paper_disc(5)
    radii = np.linalg.norm(domain.mesh.geometry.x, axis=1)
    assert len(radii) == 2113
    assert np.sum(np.isclose(radii, 1.0, rtol=1e-12)) == len(domain.facets()) == 128


def test_the_control_error_is_that_against_a_direct_solve():
    alpha = published.DOUBLE_ALPHAS[-1]
    with double.assemble(3) as assembled, double.double_system(assembled, alpha) as system:
        x = solve_as_published(system, "pk").x
        reported = double.control_error(system, x, double.refined(system, x))
        A = as_dense(system.times, len(x))
        exact, n = solve(A, system.rhs), system.block_sizes[0]
    error, size = (f @ A[:n, :n] @ f for f in ((x - exact)[:n], exact[:n]))
    assert reported == pytest.approx(np.sqrt(error / size), rel=0.01)

"""Factors without pivoting are used where they are stable, and only there."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from ocp_saddle import linalg
from ocp_saddle._base.algebra import Scope, from_csr
from ocp_saddle._pde.factors import CHOLMOD, PETSC, Factors
from ocp_saddle._pde.on_arrays import applied_to
from ocp_saddle.linalg._options import options

N = 400
LINE = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (20, 20))
LAPLACIAN = sparse.kronsum(LINE, LINE)
UNITS = sparse.diags(np.logspace(-20, 0, N))
SWAPS = sparse.kron(sparse.eye(N // 2), [[1e-13, 1.0], [1.0, 1e-13]])
# Each matrix, with whether it needs pivoting.
MATRICES = {
    "definite": (LAPLACIAN, False),
    "in small and unequal units": (UNITS @ LAPLACIAN @ UNITS, False),
    "not symmetric": (LAPLACIAN + sparse.diags([-0.5, 0.5], [-1, 1], (N, N)), False),
    "tiny positive pivots": (SWAPS, True),
    "zero pivots": (SWAPS - 1e-13 * sparse.eye(N), True),
}


def solve(matrix, load, transpose=False):
    """The solution, and whether the package that pivots gave it."""
    symmetric, sizes = abs(matrix - matrix.T).max() == 0, (N, N)
    with Scope() as scope:
        A = scope.own(from_csr(matrix.tocsr(), (sizes, sizes), MPI.COMM_SELF))
        pivoting = linalg.LU(A)
        factors = scope.own(Factors(A, symmetric, [CHOLMOD, PETSC], pivoting))
        factors.set_up("block_")
        return applied_to(factors, load, sizes, A.comm, transpose), factors._chosen is pivoting


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("name", MATRICES)
def test_the_solution_is_exact(name, transpose, capfd):
    matrix, needs_pivoting = MATRICES[name]
    exact = (
        np.random.default_rng(1).uniform(1, 2, N) / abs(matrix).max(axis=1).toarray()[:, 0] ** 0.5
    )
    solution, pivoted = solve(matrix, (matrix.T if transpose else matrix) @ exact, transpose)
    assert solution == pytest.approx(exact, rel=1e-10)
    assert pivoted == needs_pivoting
    assert capfd.readouterr() == ("", "")


def test_a_users_option_goes_to_the_package_that_pivots():
    with options({"block_mat_mumps_icntl_14": 50}):
        assert solve(LAPLACIAN, np.ones(N))[1]

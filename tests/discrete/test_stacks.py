"""What depends on the release of DOLFINx or PETSc."""

import numpy as np
import pytest
import ufl
from dense_reference import (
    Objects,
    assert_close,
    dense,
    grid_operator,
    rerun_on_two_ranks,
    share,
)
from dolfinx import fem
from mpi4py import MPI

import ocp_saddle as ocp
from ocp_saddle import linalg


@pytest.mark.parametrize("idle_rank", [0, 1])
def test_multigrid_without_symmetry_where_a_rank_has_no_rows(idle_rank):
    A = grid_operator(9, wind=3.0)
    rows = share(len(A), idle_rank)
    with Objects() as objects:
        inverse = objects.own(linalg.AMG(objects.mat(A, rows, rows), symmetric=False))
        X = dense(inverse.apply, rows.stop - rows.start)
        assert_close(dense(inverse.apply_transpose, rows.stop - rows.start), X.T)
    assert_close(X, np.linalg.inv(A), 0.01)


def robin_form(u, source, domain):
    """Its solution is 1 + x if the source is 1 + x."""
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    inside = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - source) * v) * domain.dx
    return inside + (u - 1 - x[0]) * v * ufl.ds + v * domain.ds("left") - v * domain.ds("right")


def test_bare_and_grouped_measures_mix():
    domain = ocp.geometry.unit_square(0.25)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    exact = 1 + ufl.SpatialCoordinate(domain.mesh)[0]
    misfit = (u - exact) ** 2 * domain.ds + (u - exact) ** 2 * domain.ds("top")

    def error():
        return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(misfit)))

    assert error() == pytest.approx(12)
    ocp.solve_linear(robin_form(u, exact, domain), u)
    assert error() < 1e-20
    u.x.array[:] = 0
    objective = misfit + (f - exact) ** 2 * domain.dx
    ocp.ControlProblem(
        objective=objective, pde=robin_form(u, f, domain), state=u, control=f
    ).solve()
    assert error() < 1e-12


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

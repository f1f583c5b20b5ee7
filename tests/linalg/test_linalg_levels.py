"""Cycles on shared levels, and the algebra on stored entries, against dense matrices."""

import numpy as np
import pytest
from dense_reference import (
    Objects,
    assert_close,
    assert_symmetric_positive,
    dense,
    dense_mat,
    grid_operator,
    share,
)
from petsc4py import PETSc

from ocp_saddle._base.algebra import add, magnitudes, to_csr
from ocp_saddle.linalg._amg import gives_levels
from ocp_saddle.linalg._levels import Coarsening, Cycle

K = grid_operator(17)
ON_LEFT = np.arange(len(K)) % 17 < 8
MASS = np.abs(K) / K[0, 0]


@pytest.fixture
def objects():
    with Objects() as owner:
        yield owner


def cycle_of(objects, coarsening, A, sweeps, unit=1.0):
    """The matrices of the cycle and of its transpose."""
    cycle = objects.own(Cycle(objects.mat(A), coarsening, unit, sweeps))
    rows = len(A[share(len(A))])
    return dense(cycle.apply, rows), dense(cycle.apply_transpose, rows)


def levels_after(objects, coarsening, A, unit=1.0):
    objects.own(Cycle(objects.mat(A), coarsening, unit, (1, 1))).set_up("test_")
    return coarsening.levels


@pytest.mark.parametrize(("weight", "error"), [(0.0, 0.6), (1e-2, 0.6), (1e6, 0.9)])
def test_the_levels_of_K_serve_a_jumping_N_in_other_units(objects, weight, error):
    coarsening = objects.own(Coarsening(2))
    levels = levels_after(objects, coarsening, 8 * K, 8.0)
    A = K + weight * K[0, 0] * MASS * np.outer(ON_LEFT, ON_LEFT)
    X, transpose = cycle_of(objects, coarsening, A, (2, 0))
    assert_close(transpose, X.T)
    assert np.linalg.norm(np.eye(len(A)) - X @ A, 2) < error  # without a last sweep, yet in L2
    assert_symmetric_positive(cycle_of(objects, coarsening, A, (1, 1))[0])
    assert coarsening.levels is levels or weight > 1


@pytest.mark.skipif(not gives_levels(PETSc.COMM_WORLD), reason="this PETSc lends none on ranks")
def test_a_matrix_that_the_levels_do_not_suit_is_coarsened_anew(objects):
    coarsening = objects.own(Coarsening(2))
    held = objects.own(Cycle(objects.mat(K), coarsening, 1.0, (1, 1)))
    before = dense(held.apply, rows := len(K[share(len(K))]))

    def is_kept(first, second):
        coarsening.close()
        return levels_after(objects, coarsening, first) is levels_after(objects, coarsening, second)

    assert is_kept(K, K + MASS) and not is_kept(K, 2 * K) and not is_kept(K + 0.4 * MASS, K)
    floating = K - np.diag(K.sum(axis=1) - 1e-9)
    pins = (1e6 * np.diag(np.arange(len(K)) == node) for node in (100, 101, 117))
    assert not all(is_kept(floating, floating + pin) for pin in pins)  # a coarse node does no harm
    assert_close(dense(held.apply, rows), before)  # a cycle outlives its levels


@pytest.mark.parametrize("idle_rank", [None, 0])
def test_entries_are_mapped_and_added_whatever_the_patterns(objects, idle_rank):
    A, rows = grid_operator(3, 1.0), share(9, idle_rank)
    moved = A.copy()
    moved[0] = np.roll(A[0], 4)
    for B in (A, np.abs(A)):
        assert_close(dense_mat(objects.own(magnitudes(objects.mat(B, rows, rows)))), np.abs(A))
    assert np.array_equal(to_csr(objects.mat(moved, rows, rows)).toarray(), moved[rows])
    for B in (A**2, moved, np.eye(9)):
        total = add(objects.mat(A, rows, rows), -3.0, objects.mat(B, rows, rows))
        assert_close(dense_mat(total), A - 3 * B)

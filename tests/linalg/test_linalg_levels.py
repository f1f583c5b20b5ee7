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

from ocp_saddle._base.algebra import add, map_entries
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


@pytest.mark.parametrize(("weight", "error"), [(0.0, 0.6), (1e-2, 0.6), (1e6, 0.9)])
def test_the_levels_of_K_serve_a_jumping_N_in_other_units(objects, weight, error):
    coarsening = objects.own(Coarsening(2))
    levels, _ = coarsening.fitted(objects.mat(8 * K), 8.0)
    A = K + weight * K[0, 0] * MASS * np.outer(ON_LEFT, ON_LEFT)
    X, transpose = cycle_of(objects, coarsening, A, (2, 0))
    assert_close(transpose, X.T)
    assert np.linalg.norm(np.eye(len(A)) - X @ A, 2) < error  # without a last sweep, yet in L2
    assert_symmetric_positive(cycle_of(objects, coarsening, A, (1, 1))[0])
    assert coarsening.fitted(objects.mat(A), 1.0)[0] is levels


def test_another_diffusion_or_a_smaller_N_is_coarsened_anew(objects):
    coarsening = objects.own(Coarsening(2))
    held = Cycle(objects.mat(K), coarsening, 1.0, (1, 1))
    before = dense(objects.own(held).apply, rows := len(K[share(len(K))]))
    levels = coarsening.fitted(objects.mat(K), 1.0)[0]
    for A, fits in ((2 * K, False), (2 * K + MASS, True), (2 * K, True)):
        old, levels = levels, coarsening.fitted(objects.mat(A), 1.0)[0]
        assert (levels is old) == fits
    coarsening.close()
    levels = coarsening.fitted(objects.mat(K + 0.1 * K[0, 0] * MASS), 1.0)[0]
    assert coarsening.fitted(objects.mat(K), 1.0)[0] is not levels
    assert_close(dense(held.apply, rows), before)  # a cycle outlives its levels


@pytest.mark.parametrize("idle_rank", [None, 0])
def test_entries_are_mapped_and_added_whatever_the_patterns(objects, idle_rank):
    A, rows = grid_operator(3, 1.0), share(9, idle_rank)
    moved = A.copy()
    moved[0] = np.roll(A[0], 4)
    assert_close(dense_mat(objects.own(map_entries(np.abs, objects.mat(A, rows, rows)))), np.abs(A))
    for B in (A**2, moved, np.eye(9)):
        total = add(objects.mat(A, rows, rows), -3.0, objects.mat(B, rows, rows))
        assert_close(dense_mat(total), A - 3 * B)

"""The lumped Schur complement, factorised without forming its product."""

import numpy as np
from dense_reference import Objects, assert_close, dense, grid_operator, rerun_on_two_ranks, share

from ocp_saddle._step.schur.lumped import Unsquared


def test_it_inverts_a_product_that_has_no_digits_left():
    n = 6
    along = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    across = along - np.diag(along.sum(axis=1))
    K = np.kron(along, np.eye(n)) + 1e9 * np.kron(np.eye(n), across)
    W = np.random.default_rng(0).uniform(1, 2, n * n)
    assert_close(inverse_of(K, W, 0 * K), np.linalg.inv(K) @ np.diag(W) @ np.linalg.inv(K), 1e-4)


def test_it_agrees_with_a_dense_inverse():
    K, rng = grid_operator(5, wind=1.0), np.random.default_rng(1)
    W, V = 10 ** rng.uniform(-3, 3, 25), np.diag(10 ** rng.uniform(-3, 3, 25))
    assert_close(inverse_of(K, W, V), np.linalg.inv(K @ np.diag(1 / W) @ K.T + V), 1e-8)


def inverse_of(K, W, V):
    with Objects() as objects:
        own = W[share(len(W))]
        last = objects.mat(V + 1e-300 * np.eye(len(W)))
        inverse = objects.own(Unsquared(objects, objects.mat(K), own, last))
        return dense(inverse.apply, len(own))


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

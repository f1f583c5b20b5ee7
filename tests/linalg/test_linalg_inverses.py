"""Each approximate inverse against a dense reference, on any number of ranks."""

import numpy as np
import pytest
from dense_reference import (
    COMM,
    Objects,
    assert_close,
    assert_symmetric_positive,
    chebyshev_inverse,
    dense,
    gathered,
    grid_operator,
    random_definite,
    share,
    tridiagonal,
)
from numpy.linalg import inv
from petsc4py import PETSc
from scipy.linalg import block_diag

from ocp_saddle import InputError, linalg

RNG = np.random.default_rng(0)
MASS = tridiagonal(7, 1, 4, 1) * np.outer(*[np.linspace(1, 3, 7)] * 2)
DEFINITE = random_definite(RNG, 7)
GENERAL = RNG.standard_normal((7, 7)) + 4 * np.eye(7)
WIDE = RNG.standard_normal((4, 7))


@pytest.fixture
def objects():
    with Objects() as owner:
        yield owner


def local_size(size):
    return len(range(size)[share(size)])


def matrix_of(objects, inverse, size, method="apply"):
    return dense(getattr(objects.own(inverse), method), local_size(size))


def doubling(b, x):
    b.copy(x)
    x.scale(2.0)


class Multiply(linalg.Inverse):
    """A user's own class, which is not symmetric."""

    def __init__(self, matrix):
        self.matrix = matrix

    def apply(self, b, x):
        self.matrix.mult(b, x)

    def apply_transpose(self, b, x):
        self.matrix.multTranspose(b, x)


# Each builds an inverse, given a function that turns an array into a PETSc matrix.
INVERSES = {
    "cholesky": (lambda mat: linalg.Cholesky(mat(DEFINITE)), inv(DEFINITE)),
    "lu": (lambda mat: linalg.LU(mat(GENERAL)), inv(GENERAL)),
    "chebyshev": (lambda mat: linalg.Chebyshev(mat(MASS)), chebyshev_inverse(MASS, 5)),
    "shell": (lambda mat: linalg.Shell(doubling), 2 * np.eye(7)),
    "scaled": (lambda mat: linalg.Scaled(3.0, linalg.LU(mat(GENERAL))), 3 * inv(GENERAL)),
    "product of one": (lambda mat: linalg.Product(Multiply(mat(GENERAL))), GENERAL),
    "product": (
        lambda mat: linalg.Product(mat(WIDE), linalg.LU(mat(GENERAL)), mat(MASS), mat(WIDE.T)),
        WIDE @ inv(GENERAL) @ MASS @ WIDE.T,
    ),
    "sandwich of an inverse": (
        lambda mat: linalg.Sandwich(linalg.LU(mat(GENERAL)), mat(MASS)),
        inv(GENERAL @ inv(MASS) @ GENERAL.T),
    ),
    "sandwich of a rectangle": (
        lambda mat: linalg.Sandwich(mat(WIDE.T), linalg.Cholesky(mat(DEFINITE))),
        WIDE @ inv(DEFINITE) @ WIDE.T,
    ),
    "sandwich without symmetry": (
        lambda mat: linalg.Sandwich(mat(WIDE.T), Multiply(mat(GENERAL))),
        WIDE @ GENERAL @ WIDE.T,
    ),
    "sum": (
        lambda mat: linalg.Sum(mat(MASS), linalg.LU(mat(GENERAL)), linalg.Shell(doubling)),
        MASS + inv(GENERAL) + 2 * np.eye(7),
    ),
    "nested": (
        lambda mat: linalg.Sandwich(
            linalg.Chebyshev(mat(MASS), 3),
            linalg.Sum(mat(MASS), linalg.Sandwich(mat(GENERAL), linalg.Cholesky(mat(MASS)))),
        ),
        chebyshev_inverse(MASS, 3)
        @ (MASS + GENERAL.T @ inv(MASS) @ GENERAL)
        @ chebyshev_inverse(MASS, 3),
    ),
}


@pytest.mark.parametrize("name", INVERSES)
def test_inverse_and_its_transpose_match_the_formula(objects, name):
    build, expected = INVERSES[name]
    inverse = build(objects.mat)
    assert_close(matrix_of(objects, inverse, len(expected)), expected)
    assert_close(matrix_of(objects, inverse, len(expected), "apply_transpose"), expected.T)


@pytest.mark.parametrize("name", INVERSES)
def test_argument_is_left_unchanged(objects, name):
    build, expected = INVERSES[name]
    b, x = (objects.vec(local_size(len(expected))) for _ in range(2))
    b.set(1.0)
    objects.own(build(objects.mat)).apply(b, x)
    assert np.all(gathered(b.array_r) == 1.0)


def test_block_diagonal_and_its_transpose(objects):
    parts = [GENERAL, DEFINITE[:4, :4]]
    first, second = map(objects.mat, parts)
    nest = objects.own(PETSc.Mat().createNest([[first, None], [None, second]], comm=COMM))
    inverse = objects.own(linalg.BlockDiagonal(nest, [linalg.LU(first), linalg.Cholesky(second)]))
    order = gathered(np.concatenate([np.arange(7)[share(7)], 7 + np.arange(4)[share(4)]]))
    expected = inv(block_diag(*parts))[np.ix_(order, order)]
    assert_close(dense(inverse.apply, nest.getLocalSize()[0]), expected)
    assert_close(dense(inverse.apply_transpose, nest.getLocalSize()[0]), expected.T)


@pytest.mark.parametrize("steps", [1, 2, 4, 20])
def test_chebyshev_takes_so_many_steps_on_its_interval(objects, steps):
    inverse = linalg.Chebyshev(objects.mat(MASS), steps, (0.4, 2.5))
    assert_close(matrix_of(objects, inverse, 7), chebyshev_inverse(MASS, steps, 0.4, 2.5))


def test_odd_chebyshev_is_definite_on_a_wrong_interval(objects):
    inverse = linalg.Chebyshev(objects.mat(MASS), 3, (0.1, 0.3))
    assert_symmetric_positive(matrix_of(objects, inverse, 7))


@pytest.mark.parametrize("dimension", [2, 3])
def test_multigrid_is_a_symmetric_positive_contraction(objects, dimension):
    A = grid_operator(9)
    X = matrix_of(objects, linalg.AMG(objects.mat(A), 1, 1, dimension=dimension), len(A))
    assert_symmetric_positive(X)
    error = np.abs(np.linalg.eigvals(np.eye(len(A)) - X @ A)).max()
    assert 1e-6 < error < 0.5


@pytest.mark.parametrize("wind", [0.0, 3.0])
def test_two_cycles_square_the_error_of_one(objects, wind):
    A = grid_operator(9, wind)
    cycles = (linalg.AMG(objects.mat(A), count, 1, symmetric=not wind) for count in (1, 2))
    once, twice = (np.eye(len(A)) - matrix_of(objects, X, len(A)) @ A for X in cycles)
    assert np.linalg.norm(once, 2) > 1e-4
    assert_close(twice, once @ once, 1e-9)


def test_more_sweeps_leave_less_error(objects):
    A = grid_operator(9)
    inverses = (matrix_of(objects, linalg.AMG(objects.mat(A), 1, n), len(A)) for n in (1, 3))
    one, three = (np.linalg.norm(np.eye(len(A)) - X @ A, 2) for X in inverses)
    assert three < 0.7 * one


def test_multigrid_without_symmetry_has_an_exact_transpose(objects):
    A = grid_operator(9, wind=3.0)
    inverse = linalg.AMG(objects.mat(A), symmetric=False)
    X = matrix_of(objects, inverse, len(A))
    assert_close(matrix_of(objects, inverse, len(A), "apply_transpose"), X.T)
    assert_close(X, inv(A), 0.01)


@pytest.mark.parametrize("kind", [linalg.AMG, linalg.Chebyshev, linalg.Cholesky, linalg.LU])
def test_a_rank_may_have_no_rows(objects, kind):
    A = grid_operator(8) + 8 * np.eye(64)
    rows = share(len(A), idle_rank=0)
    inverse = objects.own(kind(objects.mat(A, rows, rows)))
    assert_close(dense(inverse.apply, rows.stop - rows.start), inv(A), 0.01)


def test_destroying_twice_is_safe_and_spares_the_matrix(objects):
    matrix = objects.mat(DEFINITE)
    inverse = linalg.Sandwich(linalg.Cholesky(matrix), matrix)
    assert_close(matrix_of(objects, inverse, 7), inv(DEFINITE))
    inverse.destroy()
    inverse.destroy()
    assert matrix.getRefCount() == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda A: linalg.Chebyshev(A, 0), "at least 1"),
        (lambda A: linalg.Chebyshev(A, 5, (2.0, 0.5)), "0 < low < high"),
        (lambda A: linalg.Chebyshev(A, 5, (0.0, 2.0)), "0 < low < high"),
        (lambda A: linalg.AMG(A, 0), "at least 1"),
    ],
)
def test_impossible_settings_are_refused(objects, build, message):
    with pytest.raises(InputError, match=message):
        build(objects.mat(MASS))

"""The paper's theorems, on its random systems with exact inverses."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from dense_reference import assert_close, assert_symmetric_positive, random_definite
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvalsh

from benchmarks.reproduction.eigenvalues import BOUNDS, interval_ends, spectrum
from benchmarks.reproduction.random_systems import SMALL, RandomBlocks
from benchmarks.reproduction.system import as_dense

TINY = (2, 7)  # block sizes at which dense spectra are quick even for k = 20
seeds = st.integers(0, 2**32 - 1)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=10)


def for_k_up_to_20(test):
    test = given(k=st.integers(1, 20), seed=seeds)(test)
    return seeded(example(k=1, seed=1)(example(k=20, seed=20)(test)))


def draw(k, seed, sizes=TINY):
    return RandomBlocks.draw(np.random.default_rng(seed), k, sizes)


@contextmanager
def exact_system(blocks):
    with blocks.system(blocks.schur_complements()) as system:
        yield system


def signs(sizes):
    """+1 for each unknown of an even block, and -1 for each of an odd one."""
    return np.repeat((-1.0) ** np.arange(len(sizes)), sizes)


@for_k_up_to_20
def test_pk_is_symmetric_positive_definite(k, seed):
    with exact_system(draw(k, seed)) as system, system.inverse_of("pk") as inverse:
        assert_symmetric_positive(as_dense(inverse, len(system.rhs)), 1e-10)


@for_k_up_to_20
def test_pk_leaves_only_plus_and_minus_one_with_the_stated_multiplicities(k, seed):
    with exact_system(draw(k, seed)) as system:
        assert_close(spectrum(system, "pk"), np.sort(signs(system.block_sizes)), 1e-8)


@pytest.mark.parametrize("k", range(1, 21))
@settings(seeded, max_examples=2)
@given(seed=seeds)
def test_minres_with_pk_ends_in_two_iterations(k, seed):
    with exact_system(draw(k, seed, SMALL)) as system:
        x, iterations = system.solve(system.rhs, rtol=1e-9)
        assert iterations == 2
        assert_close(system.times(x), system.rhs, 1e-8)


@for_k_up_to_20
def test_an_inexact_last_schur_complement_moves_only_its_own_eigenvalues(k, seed):
    blocks = draw(k, seed)
    *exact, S_k = blocks.schur_complements()
    approximation = random_definite(np.random.default_rng(seed), len(S_k))
    moved = (-1) ** k * eigvalsh(S_k, approximation)
    with blocks.system([*exact, approximation]) as system:
        expected = np.concatenate([signs(system.block_sizes[:-1]), moved])
        assert_close(spectrum(system, "pk"), np.sort(expected), 1e-8)


@pytest.mark.parametrize(
    ("k", "stated"),
    [
        (1, (-1.0, -0.618, 1.0, 1.618)),
        (2, (-1.618, -0.618, 0.445, 1.802)),
        (3, (-1.802, -0.347, 0.445, 1.879)),
    ],
)
def test_the_bounds_are_the_stated_ones(k, stated):
    assert BOUNDS[k] == pytest.approx(stated, abs=5e-4)


@pytest.mark.parametrize("k", BOUNDS)
@seeded
@given(seed=seeds, sizes=st.sampled_from([TINY, SMALL]))
def test_pd_has_its_eigenvalues_in_the_stated_intervals(k, seed, sizes):
    with exact_system(draw(k, seed, sizes)) as system:
        ends = interval_ends(spectrum(system, "diagonal"))
    outwards = np.array([-1, 1, -1, 1])
    assert np.all(outwards * (ends - BOUNDS[k]) <= 1e-9)


@seeded
@given(k=st.integers(1, 6), seed=seeds)
def test_pd_without_diagonal_blocks_has_the_eigenvalues_of_sogn_and_zulehner(k, seed):
    """With blocks of one size only their last family is left. It nears zero as k grows."""
    blocks, rng = draw(k, seed, (3, 4)), np.random.default_rng(seed)
    orthogonal = [np.linalg.qr(rng.standard_normal((3, 3)))[0] for _ in range(k)]
    blocks = replace(blocks, A=[blocks.A[0], *np.zeros((k, 3, 3))], B=orthogonal)
    expected = 2 * np.cos((2 * np.arange(k + 1) + 1) / (2 * k + 3) * np.pi)
    with exact_system(blocks) as system:
        assert_close(spectrum(system, "diagonal"), np.sort(np.repeat(expected, 3)), 1e-9)


@seeded
@given(seed=seeds)
def test_the_random_systems_are_those_of_the_paper(seed):
    blocks = draw(3, seed, SMALL)
    assert all(20 <= len(A) < 30 for A in blocks.A)
    assert eigvalsh(blocks.A[0])[0] > 1e-3
    assert [eigvalsh(A)[0] for A in blocks.A[1:]] == pytest.approx([0, 0, 0], abs=1e-12)
    first = blocks.inexact_schur_complements()[0]
    assert eigvalsh(blocks.A[0], first)[[0, -1]] == pytest.approx([0.5, 1.5])

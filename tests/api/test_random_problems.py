"""Seeded combinations of all that is supported, each checked against its optimality conditions."""

from pathlib import Path

import pytest
import random_problems

SEEDS = (0, 1, 4, 5, 6, 14, 21, 56)


def test_the_seeds_cover_every_choice():
    drawn = [random_problems.choose(seed) for seed in SEEDS]
    for name, options in random_problems.CHOICES.items():
        assert {choice[name] for choice in drawn} == set(options), name


@pytest.fixture(scope="module")
def objectives():
    return {}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimality_conditions_hold(seed, objectives):
    result = random_problems.solve_and_check(seed)
    assert result.converged
    objectives[seed] = result.objective


def test_two_ranks_find_the_same_optima(mpirun, objectives):
    seeds = (0, 1, 5, 6, 56)  # the others are slow on two ranks
    done = mpirun(2, Path(random_problems.__file__), *seeds, timeout=400)
    assert done.returncode == 0, done.stderr
    serial = [objectives.get(s) or random_problems.solve_and_check(s).objective for s in seeds]
    assert list(map(float, done.stdout.split())) == pytest.approx(serial, rel=1e-7)

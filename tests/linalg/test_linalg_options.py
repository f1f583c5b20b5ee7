"""Options prefixes and `-ksp_view`, on any number of ranks."""

import re

import numpy as np
import pytest
from dense_reference import (
    COMM,
    Objects,
    assert_close,
    chebyshev_inverse,
    dense,
    grid_operator,
)
from petsc4py import PETSc

from ocp_saddle import linalg

L = grid_operator(8)
M = np.abs(L) + 4 * np.eye(len(L))
HYPRE = linalg.amg_backend() == "hypre"


@pytest.fixture
def objects():
    with Objects() as owner:
        yield owner


def set_options(objects, **entries):
    database = PETSc.Options()
    for name, value in entries.items():
        database.setValue(name, value)
        objects.callback(database.delValue, name)


def make_solver(objects, **keywords):
    mass, stiffness = objects.mat(M), objects.mat(L)
    inverses = [
        linalg.Chebyshev(mass),
        linalg.Scaled(1.0, linalg.Chebyshev(mass)),
        linalg.Sandwich(linalg.AMG(stiffness, 1, 1), linalg.Sum(mass, linalg.Cholesky(mass))),
    ]
    matrix = objects.own(linalg.block_tridiagonal([mass, None, mass], [mass, stiffness]))
    ksp = linalg.minres(matrix, list(map(objects.own, inverses)), prefix="my_", **keywords)
    return objects.own(ksp), inverses, mass.getLocalSize()[0]


def test_an_option_overrides_the_default_of_its_own_block_only(objects):
    set_options(objects, my_block1_ksp_max_it=2)
    _, inverses, rows = make_solver(objects)
    assert_close(dense(inverses[0].apply, rows), chebyshev_inverse(M, 5))
    assert_close(dense(inverses[1].apply, rows), chebyshev_inverse(M, 2))


def test_options_reach_the_smoother_that_is_made_during_set_up(objects):
    name = "pc_hypre_boomeramg_grid_sweeps_all" if HYPRE else "mg_levels_ksp_max_it"
    set_options(objects, **{f"tuned_{name}": 3})
    matrix = objects.mat(L)
    tuned, built = (objects.own(linalg.AMG(matrix, 1, sweeps)) for sweeps in (1, 3))
    tuned.set_up("tuned_")
    rows = matrix.getLocalSize()[0]
    assert_close(dense(tuned.apply, rows), dense(built.apply, rows))


def test_an_option_can_replace_multigrid(objects):
    set_options(objects, my_block2_pc_type="jacobi")
    _, inverses, rows = make_solver(objects)
    assert_close(dense(inverses[2].apply, rows), (M + np.linalg.inv(M)) / 16)


def test_options_override_the_keywords_of_minres(objects):
    set_options(objects, my_ksp_rtol=1e-3)
    rtol, _, _, max_it = make_solver(objects, rtol=1e-9, max_it=77)[0].getTolerances()
    assert (rtol, max_it) == (1e-3, 77)


def test_the_database_is_left_as_it_was(objects):
    set_options(objects, my_block0_ksp_max_it=3, unrelated="kept")
    before = PETSc.Options().getAll()
    _, inverses, rows = make_solver(objects)
    dense(inverses[2].apply, rows)
    assert PETSc.Options().getAll() == before


def test_the_database_is_left_as_it_was_after_a_failure(objects):
    set_options(objects, broken_pc_type="no_such_type")
    before = PETSc.Options().getAll()
    with pytest.raises(PETSc.Error):
        objects.own(linalg.AMG(objects.mat(L))).set_up("broken_")
    assert PETSc.Options().getAll() == before


def test_ksp_view_shows_the_tree(objects, tmp_path):
    path = COMM.bcast(tmp_path) / "view.txt"
    set_options(objects, my_ksp_view=f"ascii:{path}")
    ksp, _, rows = make_solver(objects, max_it=1)
    b, x = objects.vec(3 * rows), objects.vec(3 * rows)
    b.set(1.0)
    ksp.solve(b, x)
    tree = [
        ("(my_)", "type: minres", "PkPreconditioner"),
        ("S_0^-1:", "Chebyshev", "(my_block0_)", "type: chebyshev", "type: jacobi"),
        ("S_1^-1:", "Scaled", "Chebyshev", "(my_block1_)"),
        ("S_2^-1:", "Sandwich", "AMG", "(my_block2_)", "BoomerAMG" if HYPRE else "type: gamg"),
        ("middle:", "Sum", "factor1:", "Cholesky", "(my_block2_middle_factor1_)"),
    ]
    text = COMM.bcast(path.read_text() if COMM.rank == 0 else None)
    assert re.search(".*?".join(re.escape(word) for line in tree for word in line), text, re.S), (
        text
    )


def test_boomeramg_is_used_wherever_petsc_has_it():
    assert linalg.amg_backend() == ("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")

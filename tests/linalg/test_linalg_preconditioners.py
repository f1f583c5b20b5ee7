"""Block tridiagonal matrices, P_k, P_D and MINRES against formulas, on any number of ranks."""

import ctypes
import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from dense_reference import (
    COMM,
    Objects,
    assert_close,
    gathered,
    random_definite,
    share,
)
from numpy.linalg import inv, solve
from petsc4py import PETSc
from scipy.linalg import block_diag

from ocp_saddle import InputError, linalg


@pytest.fixture
def objects():
    with Objects() as owner:
        yield owner


class Example:
    """`zero` names the blocks that are None; `idle` maps a block to a rank that has none of it."""

    def __init__(self, objects, sizes, zero=(), idle=None):
        rng, self.objects = np.random.default_rng(sizes), objects
        self.rows = [share(n, (idle or {}).get(j)) for j, n in enumerate(sizes)]
        self.blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        self.A = np.zeros((sum(sizes),) * 2)
        for j, own in enumerate(self.blocks):
            if f"A{j}" not in zero:
                self.A[own, own] = (-1) ** j * random_definite(rng, sizes[j])
            if j > 0 and f"B{j}" not in zero:
                B = rng.standard_normal((sizes[j], sizes[j - 1]))
                self.A[own, self.blocks[j - 1]], self.A[self.blocks[j - 1], own] = B, B.T
        diagonal = [None if f"A{j}" in zero else self._mat(j, j) for j in range(len(sizes))]
        lower = [None if f"B{j}" in zero else self._mat(j, j - 1) for j in range(1, len(sizes))]
        self.matrix = objects.own(linalg.block_tridiagonal(diagonal, lower))
        self.b = rng.standard_normal(sum(sizes))

    def _block(self, i, j):
        return self.A[self.blocks[i], self.blocks[j]]

    def _mat(self, i, j):
        return self.objects.mat(self._block(i, j), self.rows[i], self.rows[j])

    def schur(self):
        S = [self._block(0, 0)]
        for j in range(1, len(self.blocks)):
            B = self._block(j, j - 1)
            S.append((-1) ** j * self._block(j, j) + B @ inv(S[-1]) @ B.T)
        return S

    def inexact_schur(self):
        return [S + np.diag(np.arange(1.0, len(S) + 1)) for S in self.schur()]

    def inverses(self, schur):
        matrices = map(self.objects.mat, schur, self.rows, self.rows)
        return [self.objects.own(linalg.Cholesky(matrix)) for matrix in matrices]

    def minres(self, inverses, **keywords):
        return self.objects.own(linalg.minres(self.matrix, inverses, **keywords))

    def preconditioner(self, name, schur):
        P_D = block_diag(*schur)
        P_L = block_diag(*((-1) ** j * S for j, S in enumerate(schur)))
        for before, own in pairwise(self.blocks):
            P_L[own, before] = self.A[own, before]
        return P_L @ inv(P_D) @ P_L.T if name == "pk" else P_D

    def vector(self, values, layout):
        pieces = [values[block][rows] for block, rows in zip(self.blocks, self.rows, strict=True)]
        pieces = pieces if layout == "nest" else [np.concatenate(pieces)]
        parts = [self.objects.vec(len(piece)) for piece in pieces]
        for part, piece in zip(parts, pieces, strict=True):
            part.array[:] = piece
        if layout == "plain":
            return parts[0]
        return self.objects.own(PETSc.Vec().createNest(parts, comm=COMM))

    def values(self, vector):
        if vector.getType() == "nest":
            pieces = [part.array_r for part in vector.getNestSubVecs()]
        else:
            pieces = np.split(vector.array_r, np.cumsum([r.stop - r.start for r in self.rows]))
        return np.concatenate([gathered(piece) for piece in pieces])

    def image(self, apply, layout="plain"):
        b, x = self.vector(self.b, layout), self.vector(np.ones_like(self.b), layout)
        apply(b, x)
        assert np.array_equal(self.values(b), self.b)
        return self.values(x)


SHAPES = {
    "k = 1": {"sizes": [5, 3]},
    "k = 2": {"sizes": [3, 6, 4]},
    "k = 3": {"sizes": [4, 1, 5, 2]},
    "k = 8": {"sizes": [3, 4, 2, 5, 3, 2, 4, 3, 2]},
    "zero diagonal blocks": {"sizes": [6, 4, 3, 2], "zero": ["A1", "A2", "A3"]},
    "zero coupling": {"sizes": [3, 4, 5, 2], "zero": ["B2"]},
    "empty first block": {"sizes": [0, 4, 3]},
    "empty middle block": {"sizes": [4, 0, 3]},
    "empty last block": {"sizes": [4, 3, 0]},
    "empty zero block": {"sizes": [4, 3, 0], "zero": ["A2"]},
    "blocks empty on one rank": {"sizes": [4, 3, 5], "idle": {1: 0, 2: 1}},
    "a rank without rows": {"sizes": [4, 3], "idle": {0: 1, 1: 1}},
}
every_shape = pytest.mark.parametrize("shape", SHAPES)
both_layouts = pytest.mark.parametrize("layout", ["plain", "nest"])
both_preconditioners = pytest.mark.parametrize("name", ["pk", "diagonal"])


@every_shape
@both_layouts
def test_matrix_is_the_symmetric_block_tridiagonal_one(objects, shape, layout):
    example = Example(objects, **SHAPES[shape])
    assert_close(example.image(example.matrix.mult, layout), example.A @ example.b)


@every_shape
@both_layouts
@both_preconditioners
def test_preconditioner_matches_its_formula(objects, shape, layout, name):
    example = Example(objects, **SHAPES[shape])
    schur = example.inexact_schur()
    pc = example.minres(example.inverses(schur), preconditioner=name).getPC()
    expected = solve(example.preconditioner(name, schur), example.b)
    assert_close(example.image(pc.apply, layout), expected)


@every_shape
@both_layouts
def test_minres_with_exact_pk_solves_in_two_iterations(objects, shape, layout):
    example = Example(objects, **SHAPES[shape])
    ksp = example.minres(example.inverses(example.schur()))
    assert_close(example.image(ksp.solve, layout), solve(example.A, example.b), 1e-9)
    assert ksp.getConvergedReason() > 0
    assert ksp.getIterationNumber() <= 2


@both_preconditioners
def test_minres_converges_with_inexact_inverses(objects, name):
    example = Example(objects, [9, 12, 8])
    inverses = example.inverses(example.inexact_schur())
    ksp = example.minres(inverses, preconditioner=name, rtol=1e-10)
    assert_close(example.image(ksp.solve), solve(example.A, example.b), 1e-8)
    assert ksp.getConvergedReason() > 0


@both_layouts
def test_the_norm_of_a_result_is_not_a_remembered_one(objects, layout):
    example = Example(objects, [5, 3])
    pc = example.minres(example.inverses(example.schur())).getPC()
    b, x = example.vector(example.b, layout), example.vector(example.b, layout)
    x.norm()
    pc.apply(b, x)
    assert x.norm() == pytest.approx(np.linalg.norm(example.values(x)))


def test_the_context_works_in_a_pc_of_ones_own(objects):
    example = Example(objects, [5, 3, 4])
    pc = objects.own(PETSc.PC().create(COMM))
    pc.setOperators(example.matrix)
    pc.setType("python")
    pc.setPythonContext(linalg.PkPreconditioner(example.inverses(example.schur())))
    expected = solve(example.preconditioner("pk", example.schur()), example.b)
    assert_close(example.image(pc.apply), expected)


def test_inverses_outlive_the_solver(objects):
    example = Example(objects, [5, 3])
    inverses = example.inverses(example.schur())
    linalg.minres(example.matrix, inverses, preconditioner="diagonal").destroy()
    assert example.matrix.getRefCount() == 1
    assert_close(example.image(example.minres(inverses).solve), solve(example.A, example.b))


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize(("name", "times"), [("pk", 2), ("diagonal", 1)])
def test_the_last_inverse_is_applied_once_and_pk_applies_the_others_twice(objects, k, name, times):
    example, calls = Example(objects, [3] * (k + 1)), []
    inverses = [linalg.Shell(lambda b, x, j=j: (calls.append(j), b.copy(x))) for j in range(k + 1)]
    example.image(example.minres(inverses, preconditioner=name).getPC().apply)
    assert np.bincount(calls).tolist() == [times] * k + [1]


def objects_made_so_far():
    """PETSc numbers its objects as it makes them; this makes one more."""
    probe, number = PETSc.Vec().create(PETSc.COMM_SELF), ctypes.c_int64()
    library = ctypes.CDLL(PETSc.__file__)
    library.PetscObjectGetId(ctypes.c_void_p(probe.handle), ctypes.byref(number))
    probe.destroy()
    return number.value


def long_mass_matrix(objects, size):
    matrix = objects.own(PETSc.Mat().createAIJ((size, size), nnz=(3, 2), comm=COMM))
    for row in range(*matrix.getOwnershipRange()):
        columns = [column for column in (row - 1, row, row + 1) if 0 <= column < size]
        matrix.setValues([row], columns, [4.0 if column == row else -1.0 for column in columns])
    matrix.assemble()
    return matrix


@both_layouts
@both_preconditioners
def test_an_application_allocates_no_object_and_no_array(objects, layout, name):
    M = long_mass_matrix(objects, 6000)
    inverses = [
        linalg.Scaled(2.0, linalg.Chebyshev(M)),
        linalg.Sum(M, linalg.Product(linalg.Chebyshev(M), M)),
        linalg.Sandwich(linalg.AMG(M), M),
    ]
    matrix = objects.own(linalg.block_tridiagonal([M, None, M], [M, M]))
    ksp = linalg.minres(matrix, list(map(objects.own, inverses)), preconditioner=name)
    pc, rows = objects.own(ksp).getPC(), M.getLocalSize()[0]
    b, x = (objects.vec(3 * rows) for _ in range(2))
    if layout == "nest":
        parts = ([objects.vec(rows) for _ in range(3)] for _ in range(2))
        b, x = (objects.own(PETSc.Vec().createNest(part, comm=COMM)) for part in parts)
    b.set(1.0)
    pc.apply(b, x)  # the first one makes the work vectors
    before = objects_made_so_far()
    tracemalloc.start()
    pc.apply(b, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(COMM.allgather(objects_made_so_far() - before)) == {1}
    assert max(COMM.allgather(peak)) < 8 * rows / 2


def test_ill_formed_matrices_are_refused(objects):
    square, wide = objects.mat(np.eye(3)), objects.mat(np.ones((2, 3)))
    with pytest.raises(InputError, match="k >= 1"):
        linalg.block_tridiagonal([square], [])
    with pytest.raises(InputError, match="not 2 and 2"):
        linalg.block_tridiagonal([square, square], [square, square])
    with pytest.raises(InputError, match=r"block row 1 .* 2 and 3"):
        linalg.block_tridiagonal([square, square], [wide])
    with pytest.raises(InputError, match=r"block row 1 .* none"):
        linalg.block_tridiagonal([square, None], [None])


def test_ill_formed_solvers_are_refused(objects):
    example = Example(objects, [3, 2])
    inverses = example.inverses(example.schur())
    with pytest.raises(InputError, match="unknown preconditioner 'ilu'"):
        example.minres(inverses, preconditioner="ilu")
    with pytest.raises(InputError, match="2 blocks need as many inverses, not 1"):
        example.minres(inverses[:1])
    with pytest.raises(InputError, match="must be a MatNest"):
        linalg.minres(objects.mat(np.eye(3)), inverses)

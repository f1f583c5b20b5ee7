"""What MINRES and the factorisations say when things go wrong, on any number of ranks."""

import gc
from contextlib import nullcontext

import numpy as np
import pytest
from dense_reference import Objects, assert_close, dense, gathered, grid_operator
from petsc4py import PETSc
from test_linalg_preconditioners import Example

from ocp_saddle import linalg
from ocp_saddle._base.errors import Error
from ocp_saddle._pde.failures import InnerFailure, numerical_failures
from ocp_saddle.linalg import _solvers
from ocp_saddle.linalg._amg import as_divergence
from ocp_saddle.linalg._errors import python_errors_unwrapped

Reason = PETSc.KSP.ConvergedReason
NOT_DEFINITE = (
    Reason.DIVERGED_BREAKDOWN,
    Reason.DIVERGED_INDEFINITE_PC,
    Reason.DIVERGED_INDEFINITE_MAT,
)


@pytest.fixture
def objects():
    with Objects() as owner:
        yield owner


def relative_test(rtol):
    norms = []

    def test(ksp, iteration, norm):
        norms.append(norm)
        return int(Reason.CONVERGED_RTOL) if norm <= rtol * norms[0] else 0

    return test


def inverses_of(example, schur):
    """As plain products, which are quick under MPI."""
    matrices = map(example.objects.mat, map(np.linalg.inv, schur), example.rows, example.rows)
    return [linalg.Product(matrix) for matrix in matrices]


@pytest.mark.parametrize(
    ("block", "factor", "name", "layout", "own_test"),
    [
        (1, -1e-2, "pk", "plain", False),
        (1, -1e-2, "diagonal", "nest", True),
        (2, -1e-1, "diagonal", "plain", False),
        (0, -1.0, "pk", "plain", True),
        (2, 0.0, "pk", "nest", False),
        (1, 0.0, "diagonal", "plain", True),
    ],
)
def test_inverse_that_is_not_positive_is_divergence(objects, block, factor, name, layout, own_test):
    example = Example(objects, [4, 3, 2])
    inverses = inverses_of(example, example.inexact_schur())
    inverses[block] = linalg.Scaled(factor, inverses[block])
    ksp = example.minres(inverses, preconditioner=name, rtol=1e-4, max_it=60)
    if own_test:
        ksp.setConvergenceTest(relative_test(1e-4))
    residual = example.b - example.A @ example.image(ksp.solve, layout)
    assert np.linalg.norm(residual) > 1e-2
    assert ksp.getConvergedReason() in NOT_DEFINITE


def two_by_two(objects, first, second):
    """[[0, I], [I, 0]], whose Krylov spaces are exhausted exactly, and two multiples of I."""
    identity = objects.mat(np.eye(4))
    matrix = objects.own(linalg.block_tridiagonal([None, None], [identity]))
    copy = linalg.Shell(lambda b, x: b.copy(x))
    inverses = [linalg.Scaled(factor, copy) for factor in (first, second)]
    ksp = objects.own(linalg.minres(matrix, inverses, preconditioner="diagonal", max_it=20))
    b, x = (objects.vec(2 * identity.getLocalSize()[0]) for _ in range(2))
    b.array[: identity.getLocalSize()[0]] = 1.0
    return ksp, b, x


def test_exhausted_krylov_space_is_convergence(objects):
    ksp, b, x = two_by_two(objects, 1.0, 1.0)
    ksp.setConvergenceTest(lambda *_: 0)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() == Reason.CONVERGED_HAPPY_BREAKDOWN
    assert_close(gathered(x.array_r), 1 - gathered(b.array_r))


@pytest.mark.parametrize("second", [0.0, -1.0])
def test_breakdown_is_divergence(objects, second):
    ksp, b, x = two_by_two(objects, 1.0, second)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() < 0


def test_solving_in_place(objects):
    ksp, b, _ = two_by_two(objects, 1.0, 1.0)
    expected = 1 - gathered(b.array_r)
    ksp.solve(b, b)
    assert ksp.getConvergedReason() > 0
    assert_close(gathered(b.array_r), expected)


@pytest.mark.parametrize("rtol", [1e-1, 1e-4, 1e-14])
@pytest.mark.parametrize("name", ["pk", "diagonal"])
def test_units_of_the_blocks_raise_no_false_alarm(objects, name, rtol):
    example = Example(objects, [4, 3, 2])
    units, rows = (1e-9, 1.0, 1e9), example.rows
    schur = [unit**2 * S for unit, S in zip(units, example.inexact_schur(), strict=True)]

    def block(i, j):
        values = units[i] * units[j] * example.A[example.blocks[i], example.blocks[j]]
        return objects.mat(values, rows[i], rows[j])

    blocks = [block(j, j) for j in range(3)], [block(1, 0), block(2, 1)]
    example.matrix = objects.own(linalg.block_tridiagonal(*blocks))
    ksp = example.minres(inverses_of(example, schur), preconditioner=name)
    ksp.setConvergenceTest(relative_test(rtol))
    example.image(ksp.solve)
    assert ksp.getConvergedReason() == Reason.CONVERGED_RTOL


@pytest.mark.parametrize("error", [KeyError("mine"), PETSc.Error(71), KeyboardInterrupt()])
@pytest.mark.parametrize("nested", [False, True])
def test_error_in_a_python_pc_reaches_the_caller(objects, error, nested):
    objects.callback(gc.set_threshold, *gc.get_threshold())
    gc.set_threshold(1, 2, 10**6)  # a collection while the error passes would lose it

    def solver_with(apply):
        ksp = objects.own(PETSc.KSP().create())
        ksp.setOperators(matrix)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(type("Context", (), {"apply": staticmethod(apply)})())
        return ksp

    def fail(*_):
        raise error

    matrix = objects.mat(np.eye(4))
    inner = solver_with(fail)
    ksp = solver_with(lambda _, b, x: inner.solve(b, x)) if nested else inner
    b, x = map(objects.own, matrix.createVecs())
    b.set(1.0)
    with pytest.raises(type(error)) as caught, python_errors_unwrapped():
        ksp.solve(b, x)
    assert caught.value is error and gc.isenabled()


def test_minres_raises_the_error_of_an_inverse(objects):
    example = Example(objects, [5, 3])
    ksp = example.minres([linalg.Shell(lambda b, x: 1 / 0)] * 2)
    with pytest.raises(ZeroDivisionError):
        example.image(ksp.solve)


def test_petscs_own_errors_pass_unchanged(objects):
    with pytest.raises(PETSc.Error) as caught, python_errors_unwrapped():
        objects.own(PETSc.KSP().create()).setType("no_such_type")
    assert caught.value.ierr == 86


@pytest.mark.parametrize("kind", [linalg.LU, linalg.Cholesky])
@pytest.mark.parametrize("package", ["umfpack", "superlu"])
def test_without_mumps_another_package_pivots(objects, monkeypatch, package, kind):
    if not _solvers.has_package(package):
        pytest.skip(f"this PETSc has no {package}")
    monkeypatch.setattr(_solvers, "has_package", lambda name: name == package)
    L = grid_operator(2)
    saddle = np.block([[1e-20 * np.eye(4), L], [L, 1e-20 * np.eye(4)]])
    matrix = objects.mat(saddle)
    inverse = objects.own(kind(matrix))
    assert_close(dense(inverse.apply, matrix.getLocalSize()[0]), np.linalg.inv(saddle))


@pytest.mark.parametrize("kind", [linalg.LU, linalg.Cholesky])
def test_definite_matrices_need_no_package(objects, monkeypatch, kind):
    monkeypatch.setattr(_solvers, "has_package", lambda name: False)
    L = 1e-30 * grid_operator(2)
    matrix = objects.mat(L)
    inverse = objects.own(kind(matrix))
    assert_close(dense(inverse.apply, matrix.getLocalSize()[0]), np.linalg.inv(L))


@pytest.mark.skipif(not _solvers.has_package("mumps"), reason="this PETSc has no MUMPS")
@pytest.mark.parametrize(
    ("status", "percents"), [(-9, [200, 2000, 20000]), (-13, [200]), (-10, [200])]
)
def test_mumps_gets_more_workspace_only_if_it_lacks_that(objects, monkeypatch, status, percents):
    seen = set()

    def reported(self):
        seen.add(self._ksp.getPC().getFactorMatrix().getMumpsIcntl(14))
        return status

    monkeypatch.setattr(linalg.LU, "_mumps_status", reported)
    inverse = objects.own(linalg.LU(objects.mat(grid_operator(2))))
    with nullcontext() if status == -10 else pytest.raises(Error, match="too little memory"):
        inverse.set_up("block_")
    assert sorted(seen) == percents


def test_a_faulty_library_is_numerical_only_inside_multigrid():
    def fails():
        raise PETSc.Error(76)

    with pytest.raises(InnerFailure), numerical_failures():
        as_divergence(fails)
    with pytest.raises(Error, match="has failed"), numerical_failures():
        fails()

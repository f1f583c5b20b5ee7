"""Small distributed PETSc objects from NumPy arrays that every rank holds in full, and back."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc

COMM = MPI.COMM_WORLD


def rerun_on_two_ranks(mpirun, *paths):
    """Run test files under MPI. Their tests gather what they compare, so all ranks fail alike."""
    arguments = ("-xq", "-p", "no:cacheprovider", "-p", "no:hypothesispytest", "-k", "not rerun")
    done = mpirun(2, "-m", "pytest", *arguments, *paths, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == 2


def share(size, idle_rank=None):
    """This rank's slice of `size` rows. In parallel, `idle_rank` gets none."""
    busy = np.array([rank != idle_rank or COMM.size == 1 for rank in range(COMM.size)])
    ends = np.concatenate([[0], np.cumsum(busy) * size // busy.sum()])
    return slice(*ends[COMM.rank : COMM.rank + 2])


def gathered(local):
    return np.concatenate(COMM.allgather(np.array(local)))


class Objects(ExitStack):
    """Destroys what it makes or owns."""

    def own(self, resource):
        self.callback(resource.destroy)
        return resource

    def mat(self, values, rows=None, columns=None):
        rows, columns = rows or share(values.shape[0]), columns or share(values.shape[1])
        local = scipy.sparse.csr_matrix(values[rows])
        sizes = [(s.stop - s.start, n) for s, n in zip((rows, columns), values.shape, strict=True)]
        csr = (local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data)
        return self.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=COMM))

    def vec(self, local_size):
        return self.own(PETSc.Vec().createMPI((local_size, None), comm=COMM))


def dense(apply, rows, columns=None):
    """The matrix of `apply(b, x)`, whose x and b have `rows` and `columns` entries on this rank."""
    with Objects() as objects:
        x, b = objects.vec(rows), objects.vec(rows if columns is None else columns)
        images = np.empty((rows, b.getSize()))
        for j, unit in enumerate(np.eye(b.getSize())[:, slice(*b.getOwnershipRange())]):
            b.array[:] = unit
            x.set(np.nan)  # an operator must overwrite x without reading it
            apply(b, x)
            images[:, j] = x.array_r
    return gathered(images)


def dense_mat(matrix):
    return dense(matrix.mult, *matrix.getLocalSize())


def assert_close(actual, expected, tolerance=1e-11):
    """Relative to the largest entry."""
    atol = tolerance * np.abs(expected).max(initial=0.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def assert_symmetric_positive(matrix, tolerance=1e-11):
    """Scaled to a unit diagonal, so that no part hides behind a larger one."""
    assert np.all(np.diag(matrix) > 0)
    root = np.sqrt(np.diag(matrix))
    scaled = matrix / np.outer(root, root)
    assert_close(scaled, scaled.T, tolerance)
    assert np.linalg.eigvalsh(scaled)[0] > 0


def chebyshev_inverse(A, steps, low=0.5, high=2.0):
    """The X whose error I - X A is the scaled Chebyshev polynomial of diag(A)^-1 A."""
    root = np.sqrt(np.diag(A))
    eigenvalues, Q = np.linalg.eigh(A / np.outer(root, root))
    T = np.polynomial.Chebyshev.basis(steps, domain=[low, high])
    return (Q * (1 - T(eigenvalues) / T(0.0)) / eigenvalues) @ Q.T / np.outer(root, root)


def random_definite(rng, size):
    factor = rng.standard_normal((size, size))
    return factor @ factor.T + np.eye(size)


def tridiagonal(size, below, on, above):
    return below * np.eye(size, k=-1) + on * np.eye(size) + above * np.eye(size, k=1)


def grid_operator(n, wind=0.0):
    """Diffusion, and upwind convection along one axis, on n x n nodes."""
    along, across = tridiagonal(n, -1 - wind, 2 + wind, -1), tridiagonal(n, -1, 2, -1)
    return np.kron(along, np.eye(n)) + np.kron(np.eye(n), across)

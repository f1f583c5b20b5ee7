"""Distributed linear algebra on NumPy arrays that hold a rank's own entries."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from .storage import any_entry, change_entries, own_rows, same_pattern

Array: TypeAlias = np.ndarray
T = TypeVar("T")

EPSILON = float(np.finfo(float).eps)
NOISE = 100 * EPSILON  # the share of a sum's terms that is rounding. Less fails on long sums
# The relative error that assembly or a stable factorisation may leave, and that counts as zero.
# Less takes rounding for an effect, and more hides small effects.
TINY = 1e-12
# A matrix counts as symmetric up to this relative defect. A smaller one would be tripped by the
# rounding of assembly, and a larger one would miss weak convection.
_ASYMMETRY = 1e-10
# On one rank, up to this many values are copied into a kept Vec. Beyond, a new Vec is cheaper.
_MOST_COPIED = 5000
_spare_vectors: dict[object, list[tuple[PETSc.Vec, PETSc.Vec]]] = {}


class Scope(ExitStack):
    """Destroys what it owns in reverse order, so at the same point on every rank."""

    def own(self, resource: T) -> T:
        self.callback(resource.destroy)  # type: ignore[attr-defined]
        return resource

    def destroy(self) -> None:
        self.close()


class Structured(ABC):
    """The context of a shell matrix on which the functions below work too."""

    @abstractmethod
    def scale_sides(self, left: Array | None, right: Array | None) -> None: ...

    @abstractmethod
    def add_diagonal(self, values: Array) -> None: ...

    @abstractmethod
    def add(self, factor: float, other: PETSc.Mat) -> None: ...

    @abstractmethod
    def diagonal_like(self, values: Array) -> PETSc.Mat: ...

    @abstractmethod
    def transposed(self) -> PETSc.Mat: ...

    @abstractmethod
    def map_entries(self, function: Callable[[Array], Array]) -> PETSc.Mat: ...


def structure_of(matrix: PETSc.Mat) -> Structured | None:
    context = matrix.getPythonContext() if matrix.getType() == "python" else None
    return context if isinstance(context, Structured) else None


def summed(comm: MPI.Comm, values: Any) -> Array:
    """The sum over all ranks, entry by entry, as a new array of floats."""
    sums = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def broadcast(comm: MPI.Comm, values: Array, count: int) -> Array:
    """The `count` values that rank 0 holds, on all ranks."""
    if comm.size == 1 or count == 0:
        return values
    shared = np.array(values, dtype=float) if comm.rank == 0 else np.empty(count)
    comm.Bcast(shared)
    return shared


def total(comm: MPI.Comm, values: Any) -> float:
    own = float(values.sum() if isinstance(values, np.ndarray) else np.sum(values))
    return own if comm.size == 1 else float(summed(comm, [own])[0])


def largest(comm: MPI.Comm, values: Array) -> float:
    """At least zero, and NaN if any value is."""
    own = float(np.maximum.reduce(values, axis=None, initial=0))
    if comm.size == 1:
        return own
    pair = np.array([0.0, 1.0] if np.isnan(own) else [own, 0.0])  # MPI_MAX is undefined on NaN
    comm.Allreduce(MPI.IN_PLACE, pair, op=MPI.MAX)
    return np.nan if pair[1] else float(pair[0])


def dot(comm: MPI.Comm, x: Array, y: Array) -> float:
    own = float(x @ y)
    return own if comm.size == 1 else float(summed(comm, [own])[0])


def root_mean_square(comm: MPI.Comm, values: Array, counted: Array) -> float:
    """Over the entries where `counted` is true."""
    chosen = values[counted]
    squares, count = summed(comm, [chosen @ chosen, len(chosen)])
    return float(np.sqrt(squares / max(count, 1)))


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, and zero where the denominator is not positive."""
    result = np.zeros(np.shape(denominator))
    return np.divide(numerator, denominator, out=result, where=denominator > 0)


@contextmanager
def as_vec(values: Array, sizes: tuple[int, int], comm: Any) -> Iterator[PETSc.Vec]:
    vector = PETSc.Vec().createWithArray(np.ascontiguousarray(values, float), sizes, comm=comm)
    try:
        yield vector
    finally:
        vector.destroy()


def _serial_vector(size: int) -> PETSc.Vec:
    return PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)


def image_of(
    operation: Callable[[PETSc.Vec, PETSc.Vec], object],
    values: Array,
    sizes: tuple[tuple[int, int], tuple[int, int]],
    comm: Any,
) -> Array:
    """The y that `operation(x, y)` writes for x = values. `sizes` are those of y and of x."""
    rows, columns = sizes
    if comm.size > 1 or max(rows[0], columns[0]) > _MOST_COPIED:
        result = np.zeros(rows[0])
        with as_vec(values, columns, comm) as x, as_vec(result, rows, comm) as y:
            operation(x, y)
        return result
    if len(values) != columns[0]:
        raise ValueError(f"{len(values)} values for {columns[0]} columns")
    spare = _spare_vectors.setdefault(sizes, [])  # a list, as `operation` may call this function
    x, y = spare.pop() if spare else (_serial_vector(n) for n in (columns[0], rows[0]))
    x.array_w[:] = values
    operation(x, y)
    spare.append((x, y))
    return y.array_r.copy()


class WorkVector(NamedTuple):
    """A Vec on an array's memory, for many small operations that read no norm cached by PETSc."""

    array: Array
    vector: PETSc.Vec

    @classmethod
    def of(cls, sizes: tuple[int, int], comm: Any) -> "WorkVector":
        array = np.zeros(sizes[0])
        return cls(array, PETSc.Vec().createWithArray(array, sizes, comm=comm))

    def destroy(self) -> None:
        self.vector.destroy()


def times(matrix: PETSc.Mat, values: Array, *, transpose: bool = False) -> Array:
    if transpose:
        return image_of(matrix.multTranspose, values, matrix.getSizes()[::-1], matrix.comm)
    return image_of(matrix.mult, values, matrix.getSizes(), matrix.comm)


def row_sums(matrix: PETSc.Mat) -> Array:
    return times(matrix, np.ones(matrix.getLocalSize()[1]))


def diagonal_of(matrix: PETSc.Mat) -> Array:
    result = np.empty(matrix.getLocalSize()[0])
    with as_vec(result, matrix.getSizes()[0], matrix.comm) as vector:
        matrix.getDiagonal(vector)
    return result


def scale(matrix: PETSc.Mat, left: Array | None, right: Array | None) -> PETSc.Mat:
    """diag(left) A diag(right), in place."""
    if structure := structure_of(matrix):
        structure.scale_sides(left, right)
        return matrix
    with ExitStack() as stack:
        factors = [
            None if factor is None else stack.enter_context(as_vec(factor, sizes, matrix.comm))
            for factor, sizes in zip((left, right), matrix.getSizes(), strict=True)
        ]
        matrix.diagonalScale(*factors)
    return matrix


def add_diagonal(matrix: PETSc.Mat, values: Array) -> PETSc.Mat:
    """A + diag(values), in place. The diagonal must be in A's sparsity pattern."""
    if structure := structure_of(matrix):
        structure.add_diagonal(values)
        return matrix
    with as_vec(values, matrix.getSizes()[0], matrix.comm) as vector:
        matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    return matrix


def add(matrix: PETSc.Mat, factor: float, other: PETSc.Mat) -> PETSc.Mat:
    """A + factor B, in place, whatever their sparsity patterns."""
    if structure := structure_of(matrix):
        structure.add(factor, other)
    elif matrix.getType() == other.getType() == "mpiaij" and same_pattern(matrix, other):
        matrix.axpy(factor, other, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    else:  # PETSc compares the patterns on one rank only, and else inserts entry by entry
        matrix.axpy(factor, other, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return matrix


def diagonal_matrix(values: Array, like: PETSc.Mat) -> PETSc.Mat:
    """diag(values), with the row layout of `like`."""
    if structure := structure_of(like):
        return structure.diagonal_like(values)
    return sparse_diagonal(values, like.getSizes()[0], like.comm.tompi4py())


def sparse_diagonal(values: Array, sizes: tuple[int, int], comm: MPI.Comm) -> PETSc.Mat:
    offsets = np.arange(sizes[0] + 1, dtype=PETSc.IntType)
    columns = offsets[:-1] + (comm.exscan(sizes[0]) or 0)
    return PETSc.Mat().createAIJ((sizes, sizes), csr=(offsets, columns, values), comm=comm)


def to_csr(matrix: PETSc.Mat) -> sparse.csr_matrix:
    """This rank's rows, with global column numbers."""
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sparse.csr_matrix(own_rows(matrix)[::-1], shape=shape)


def from_csr(rows: sparse.csr_matrix, sizes: Any, comm: Any) -> PETSc.Mat:
    """From this rank's rows, with global column numbers."""
    rows.sum_duplicates()
    offsets, columns = (x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices))
    csr = (offsets, columns, rows.data.astype(float, copy=False))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix."""
    structure = structure_of(matrix)
    return structure.transposed() if structure else matrix.transpose(PETSc.Mat())


def filtered(matrix: PETSc.Mat, keeps: Callable[[Array, Array, Array], Array]) -> PETSc.Mat:
    """A new matrix with the entries that `keeps(global rows, global columns, values)` picks."""
    offsets, columns, values = own_rows(matrix)
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(offsets))
    kept = keeps(rows, columns, values)
    offsets = np.concatenate([[0], np.cumsum(kept, dtype=offsets.dtype)])[offsets]
    csr = (offsets.astype(PETSc.IntType), columns[kept], values[kept])
    # On one rank this adopts the arrays, where createAIJ would insert them row by row.
    return PETSc.Mat().createAIJWithArrays(matrix.getSizes(), csr, comm=matrix.comm)


def fetched(values: Array, numbers: Array, comm: MPI.Comm) -> Array:
    """The entries with these global numbers, of the array whose own part is `values`."""
    first = comm.exscan(len(values)) or 0
    own = (numbers >= first) & (numbers < first + len(values))
    wanted, places = np.unique(numbers[~own], return_inverse=True)
    remote = np.zeros(len(wanted))
    with Scope() as scope:
        source = scope.enter_context(as_vec(values, (len(values), PETSc.DECIDE), comm))
        target = scope.enter_context(as_vec(remote, (len(remote),) * 2, MPI.COMM_SELF))
        index = scope.own(PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), MPI.COMM_SELF))
        scope.own(PETSc.Scatter().create(source, index, target, None)).scatter(source, target)
    result = np.empty(len(numbers), dtype=values.dtype)
    result[own], result[~own] = values[numbers[own] - first], remote[places]
    return result


def map_entries(function: Callable[[Array], Array], matrix: PETSc.Mat) -> PETSc.Mat:
    """A new matrix, with `function` applied to the stored entries."""
    if structure := structure_of(matrix):
        return structure.map_entries(function)
    return change_entries(matrix.copy(), function)


def magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    """|A|, to be read while A stays as it is, and then destroyed. It may share A's storage."""
    if structure_of(matrix) or any_entry(matrix, np.signbit):
        return map_entries(np.abs, matrix)
    return copy(matrix)  # a new reference


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """To rounding, judged by one random vector."""
    comm = matrix.comm.tompi4py()
    x = np.random.default_rng(comm.rank).standard_normal(matrix.getLocalSize()[0])
    image = times(matrix, x)
    defect = np.abs(image - times(matrix, x, transpose=True))
    return total(comm, defect > _ASYMMETRY * (np.abs(diagonal_of(matrix)) + np.abs(image))) == 0


def index_set(selected: Array, like: PETSc.Mat) -> PETSc.IS:
    """The rows of `like` where `selected` is true."""
    rows = np.flatnonzero(selected) + like.getOwnershipRange()[0]
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=like.comm)


@contextmanager
def log_stage(name: str) -> Iterator[None]:
    """Book the body under its own heading in `-log_view`."""
    stage = PETSc.Log.Stage(f"ocp {name}")
    stage.push()
    try:
        yield
    finally:
        stage.pop()

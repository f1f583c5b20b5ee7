"""The arrays inside PETSc's sparse matrices, which petsc4py only copies out row by row."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from ..parallel import on_any_rank

Array: TypeAlias = np.ndarray

library = ctypes.CDLL(PETSc.__file__)  # PETSc and what it links to, for calls that petsc4py lacks

_NEW_MATRIX = 0  # MAT_INITIAL_MATRIX
_INTEGER: Any = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def change_entries(matrix: PETSc.Mat, function: Callable[[Array], Array]) -> PETSc.Mat:
    """In place, in a new matrix on which nothing has been built."""
    for block in _sequential_blocks(matrix)[0]:
        with _entries(block) as values:
            if isinstance(function, np.ufunc):
                function(values, out=values)
            else:
                values[:] = function(values)
    return matrix


def any_entry(matrix: PETSc.Mat, test: Callable[[Array], Array]) -> bool:
    """Whether a stored entry passes the test, on any rank."""
    found = False
    for block in _sequential_blocks(matrix)[0]:
        with _entries(block, "Read") as values:
            found = found or bool(test(values).any())
    return on_any_rank(matrix.comm.tompi4py(), found)


def forget_local_numbers(matrix: PETSc.Mat) -> PETSc.Mat:
    """In place. Only assembly needs them, and each MatNest would join those of its blocks anew."""
    if matrix.getBlockSizes() == (1, 1):
        layouts = ctypes.c_void_p(), ctypes.c_void_p()
        with ExitStack() as stack:
            for layout, sizes in zip(layouts, matrix.getSizes(), strict=True):
                plain = PETSc.Vec().createMPI(sizes, comm=matrix.comm)
                stack.callback(plain.destroy)
                _call("VecGetLayout", ctypes.c_void_p(plain.handle), ctypes.byref(layout))
            _call("MatSetLayouts", ctypes.c_void_p(matrix.handle), *layouts)
    return matrix


def touches_other_ranks(matrix: PETSc.Mat) -> Array:
    """For each own row of a distributed matrix, whether it has a column of another rank."""
    return np.diff(_pattern(_sequential_blocks(matrix)[0][1])[0]) > 0


def _call(name: str, *arguments: object) -> None:
    """One of PETSc's functions that petsc4py lacks."""
    if code := getattr(library, name)(*arguments):
        raise PETSc.Error(code)


def _view(pointer: ctypes.c_void_p, count: int, kind: Any) -> Array:
    if count == 0 or pointer.value is None:
        return np.zeros(0, kind)
    size = int(count) * np.dtype(kind).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer.value), kind)


def _sequential_blocks(matrix: PETSc.Mat) -> tuple[list[ctypes.c_void_p], Array]:
    """An AIJ matrix's blocks of own and of other columns, and the global numbers of the latter."""
    handle, kind = ctypes.c_void_p(matrix.handle), matrix.getType()
    if not kind.startswith(("seqaij", "mpiaij")):
        raise TypeError(f"a matrix of type {kind} is not stored as AIJ")
    if kind.startswith("seqaij"):
        return [handle], np.zeros(0, PETSc.IntType)
    own, other, numbers, count = *(ctypes.c_void_p() for _ in range(3)), _INTEGER()
    _call("MatMPIAIJGetSeqAIJ", handle, *map(ctypes.byref, (own, other, numbers)))
    _call("MatGetSize", other, None, ctypes.byref(count))
    return [own, other], _view(numbers, count.value, PETSc.IntType)


def _pattern(block: ctypes.c_void_p) -> tuple[Array, Array]:
    """Views of a sequential block's row offsets and columns."""
    count, starts, columns, done = _INTEGER(), ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_int()
    arguments = (block, _INTEGER(0), 0, 0, *map(ctypes.byref, (count, starts, columns, done)))
    _call("MatGetRowIJ", *arguments)
    offsets = _view(starts, count.value + 1, PETSc.IntType)
    pattern = offsets, _view(columns, offsets[-1], PETSc.IntType)
    _call("MatRestoreRowIJ", *arguments)  # frees nothing, as these are the block's own arrays
    return pattern


@contextmanager
def _entries(block: ctypes.c_void_p, access: str = "") -> Iterator[Array]:
    """A view of a sequential block's values. With the `access` "Read", they count as unchanged."""
    pointer = ctypes.c_void_p()
    _call(f"MatSeqAIJGetArray{access}", block, ctypes.byref(pointer))
    try:
        yield _view(pointer, _pattern(block)[0][-1], float)
    finally:
        _call(f"MatSeqAIJRestoreArray{access}", block, ctypes.byref(pointer))


def own_rows(matrix: PETSc.Mat) -> tuple[Array, ...]:
    """What `getValuesCSR` returns."""
    if (kind := matrix.getType()) not in ("seqaij", "mpiaij"):
        return tuple(matrix.getValuesCSR())
    with ExitStack() as stack:
        block = ctypes.c_void_p(matrix.handle)
        if kind == "mpiaij":
            whole, block = block, ctypes.c_void_p()
            _call("MatMPIAIJGetLocalMat", whole, _NEW_MATRIX, ctypes.byref(block))
            stack.callback(_call, "MatDestroy", ctypes.byref(block))
        return tuple(
            x.copy() for x in (*_pattern(block), stack.enter_context(_entries(block, "Read")))
        )


def same_pattern(A: PETSc.Mat, B: PETSc.Mat) -> bool:
    first, second = (
        [numbers, *(array for block in blocks for array in _pattern(block))]
        for blocks, numbers in map(_sequential_blocks, (A, B))
    )
    return not on_any_rank(A.comm.tompi4py(), not all(map(np.array_equal, first, second)))

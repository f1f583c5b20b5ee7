"""Errors that pass through PETSc's C code on their way out of a solve."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from .._base.errors import Error

_ERROR_IN_PYTHON = (-1, 101)  # PETSc's code for it, before and from petsc4py 3.22.1
NOT_CONVERGED = 91  # PETSC_ERR_NOT_CONVERGED
LIBRARY_FAULTS = (76, 77)  # PETSC_ERR_LIB, of a package that PETSc calls, and PETSC_ERR_PLIB


class FactorsTooLarge(Error):
    """A factorisation has run out of memory."""


@contextmanager
def python_errors_unwrapped() -> Iterator[None]:
    """Raise what a Python callback raised, such as a preconditioner or a convergence test.

    From 3.22.1, petsc4py wraps that in an error 101, once for each solver that it passes through.
    A garbage collection at that moment loses the error, or crashes 3.22, so the collector waits.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while _is_wrapper(cause) and cause.__cause__ is not None:
            cause = cause.__cause__
        if cause is error:
            raise
        raise cause from cause.__cause__
    finally:
        if was_collecting:
            gc.enable()


def _is_wrapper(error: BaseException) -> bool:
    return isinstance(error, PETSc.Error) and error.ierr in _ERROR_IN_PYTHON

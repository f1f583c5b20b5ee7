"""The ways in which a linear solve ends without an answer."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from .._base.errors import Error
from .._base.fields import Fields
from ..linalg._errors import LIBRARY_FAULTS, FactorsTooLarge, python_errors_unwrapped

_NUMERICAL_ERRORS = (71, 72, 81, 82, 91)  # PETSc's codes: zero pivots, NaN, no convergence


class InnerFailure(Exception):
    """The linear solver gave no usable answer."""


class Interrupted(Exception):
    """A signal asked the run to stop."""


class CurvesDownwards(Exception):
    """The system is not that of a minimum. `partial` is a solution that leads down all the same."""

    def __init__(self, partial: Fields, direction: Fields) -> None:
        self.partial, self.direction = partial, direction


@contextmanager
def numerical_failures() -> Iterator[None]:
    """Turn the errors that another method may avoid into an InnerFailure."""
    try:
        with python_errors_unwrapped():
            yield
    except (ArithmeticError, np.linalg.LinAlgError) as error:  # from numbers that all ranks share
        raise InnerFailure("the linear system is singular or not finite") from error
    except FactorsTooLarge as error:
        raise InnerFailure(str(error)) from error
    except PETSc.Error as error:
        if error.ierr in LIBRARY_FAULTS:
            raise Error(f"PETSc or one of its packages has failed: {error}") from error
        if error.ierr not in _NUMERICAL_ERRORS:
            raise
        raise InnerFailure(f"PETSc failed with error {error.ierr}") from error

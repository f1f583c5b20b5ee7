"""Failures on one rank become failures on all, and lines of output stay whole."""

from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mpi4py import MPI

from .errors import Error, InputError


@contextmanager
def collective_errors(comm: MPI.Comm, context: str = "") -> Iterator[None]:
    """Raise an InputError on all ranks if the body, which must not communicate, fails on any.

    The package's own messages pass unchanged; others get `context` and their type in front.
    """
    failure: Exception | None = None
    message = None
    try:
        yield
    except Exception as error:
        failure = error
        foreign = f"{context + ': ' if context else ''}{type(error).__name__}: {error}"
        message = str(error) if isinstance(error, Error) else foreign
    if on_any_rank(comm, failure is not None):
        first = next(text for text in comm.allgather(message) if text is not None)
        raise InputError(first) from failure


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    flag = array("i", [bool(condition)])
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, [flag, MPI.INT], op=MPI.MAX)
    return bool(flag[0])


def write_line(text: str, stream: TextIO | None = None) -> None:
    """To stdout by default, and in one write. An unbuffered `print` makes two, and Open MPI 5 puts
    an unfinished line in front of the next output, even if that is for the other stream."""
    print(text + "\n", end="", file=stream, flush=True)

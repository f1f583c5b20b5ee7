"""This process as one rank of a job: who prints where, and how all ranks end together."""

import math
import os
import sys
import time
from typing import Any, NamedTuple, NoReturn, TextIO

# How long a failed rank waits for the others. Less would abort jobs that could end in order.
_PATIENCE_SECONDS = 3.0
_KILLED_WITHIN_SECONDS = 10.0  # a rank that exits before mpiexec acts can change the job's status


class Failure(NamedTuple):
    status: int
    message: str


def _world() -> Any:
    """MPI's world, or None without MPI. The package has loaded mpi4py if that is possible."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi and mpi.COMM_WORLD


def is_root() -> bool:
    return _world() is None or _world().rank == 0


def warn(message: str) -> None:
    if is_root():
        _print_error(message)


def reserve_stdout() -> TextIO:
    """Keep standard output for the caller; all else, from C too, goes to standard error.

    This lasts until the process ends, since that is when PETSc prints its log.
    """
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return reserved


class Job:
    """Ends all ranks with one status and one message, whichever of them fail."""

    def __init__(self) -> None:
        world = _world()
        # Its own communicator: the other ranks may be in a collective call on any other.
        self._comm = world.Dup() if world is not None and world.size > 1 else None

    def finish(self, failure: Failure | None) -> int:
        """The exit status. Every rank calls this once, with its failure if it had one."""
        if self._comm is not None:
            self._wait_for_all(failure)
            failure = next(filter(None, self._comm.allgather(failure)), None)
            self._comm.Free()
        if failure is None:
            return 0
        warn(failure.message)
        return failure.status

    def _wait_for_all(self, failure: Failure | None) -> None:
        """Ranks that wait for this one in a collective call never come: then abort the job."""
        assert self._comm is not None
        arrived = self._comm.Ibarrier()
        # Later ranks wait longer, so that only the first to have failed gets to speak.
        deadline = time.monotonic() + _PATIENCE_SECONDS + math.log2(1 + self._comm.rank)
        while not arrived.Test():
            if failure is not None and time.monotonic() > deadline:
                _print_error(f"{failure.message} (on rank {self._comm.rank})")
                _abort(failure.status)
            time.sleep(0.002)


def _abort(status: int) -> NoReturn:
    time.sleep(0.2)  # mpiexec drops what it has not forwarded yet
    _world().Abort(status)
    # MPICH's Abort only asks mpiexec to end the job, and returns.
    time.sleep(_KILLED_WITHIN_SECONDS)
    os._exit(status)


def _print_error(message: str) -> None:
    sys.stdout.flush()
    sys.stderr.write(f"ocp-saddle: {message}\n")
    sys.stderr.flush()

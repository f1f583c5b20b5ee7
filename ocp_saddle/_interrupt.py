"""Ctrl-C and SIGTERM become a request to stop, on which all ranks act at the same point."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from mpi4py import MPI

_libc = ctypes.CDLL(None)
_SIGACTION_BYTES = 512  # more than `struct sigaction` takes on any platform


class _Watch:
    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.received = 0
        self.reported = False

    def handle(self, number: int, _frame: object) -> None:
        self.received = number

    def stop_requested(self) -> str | None:
        number = np.array([self.received], dtype=np.intc)
        self.comm.Allreduce(MPI.IN_PLACE, number, op=MPI.MAX)
        if not number[0]:
            return None
        self.reported = True
        return signal.Signals(int(number[0])).name


@contextmanager
def watch_signals(comm: MPI.Comm) -> Iterator[Callable[[], str | None]]:
    """Give a collective function that names the signal that any rank has received, if one has.

    A signal that the body never learnt of goes to the previous handler on exit, so none is lost.
    Only the main thread can handle signals; in any other, no stop is ever requested.
    """
    watch = _Watch(comm)
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.enter_context(_handled_by(watch.handle, number))
            yield watch.stop_requested
    finally:
        if watch.received and not watch.reported:
            signal.raise_signal(watch.received)


@contextmanager
def _handled_by(handler: Callable[[int, object], None], number: int) -> Iterator[None]:
    # PETSc installs its handler from C, where Python's `signal` cannot see or restore it.
    in_c = ctypes.create_string_buffer(_SIGACTION_BYTES)
    _libc.sigaction(number, None, in_c)
    in_python = signal.signal(number, handler)
    signal.siginterrupt(number, False)  # MPI's system calls must not fail with EINTR
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if in_python is None else in_python)
        _libc.sigaction(number, in_c, None)

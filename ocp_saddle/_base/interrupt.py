"""Ctrl-C and SIGTERM become a request to stop, on which all ranks act at the same point."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from mpi4py import MPI

from .parallel import on_any_rank, write_line

_libc = ctypes.CDLL(None)
_SIGACTION_BYTES = 512  # more than `struct sigaction` takes on any platform
# The offset of `sa_flags` in that struct, and the flag SA_RESETHAND.
_RESET_HANDLER = {"linux": (ctypes.sizeof(ctypes.c_void_p) + 128, 0x80000000), "darwin": (12, 0x4)}

_terminated = threading.Event()


class _Watch:
    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.received = self.reported = 0

    def handle(self, number: int, _frame: object) -> None:
        self.received = max(self.received, number)  # SIGTERM outranks SIGINT

    def stop_requested(self) -> str | None:
        number = np.array([self.received], dtype=np.intc)
        self.comm.Allreduce(MPI.IN_PLACE, number, op=MPI.MAX)
        self.reported = int(number[0])
        return signal.Signals(self.reported).name if self.reported else None


@contextmanager
def watch_signals(
    comm: MPI.Comm, *, after: str | None = None
) -> Iterator[Callable[[], str | None]]:
    """Give a collective function that names the signal that any rank has received, if one has.

    A signal that the body never learnt of goes to the previous handler on exit, so none is lost.
    A second Ctrl-C ends the process; `after` names a signal that came before, and counts too.
    Only the main thread can handle signals; in any other, no stop is ever requested.
    """
    watch = _Watch(comm)
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    stack.enter_context(_handled_by(watch.handle, number))
                if after == signal.SIGINT.name:
                    signal.signal(signal.SIGINT, signal.SIG_DFL)
                else:
                    _handle_only_once(signal.SIGINT)
            yield watch.stop_requested
    finally:
        if watch.received > watch.reported:
            signal.raise_signal(watch.received)


def remember_termination(name: str) -> None:
    """Note the signal that ended a solve. SIGTERM is meant for the process, Ctrl-C may not be."""
    if name == signal.SIGTERM.name:
        _terminated.set()


def exit_if_terminated(comm: MPI.Comm) -> None:
    """End the process, with a shell's status for SIGTERM, if that has ended an earlier solve."""
    if on_any_rank(comm, _terminated.is_set()):
        if comm.rank == 0:
            write_line("ocp-saddle: SIGTERM was received, so no further solve starts", sys.stderr)
        raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _handled_by(handler: Callable[[int, object], None], number: int) -> Iterator[None]:
    # PETSc installs its handler from C, where Python's `signal` cannot see or restore it.
    in_c = _action(number)
    in_python = signal.signal(number, handler)
    signal.siginterrupt(number, False)  # MPI's system calls must not fail with EINTR
    try:
        yield
    finally:
        signal.signal(number, signal.SIG_DFL if in_python is None else in_python)
        _libc.sigaction(number, in_c, None)


def _handle_only_once(number: int) -> None:
    """Have the kernel restore the default action: no Python handler runs inside a factorisation."""
    if sys.platform in _RESET_HANDLER:
        offset, flag = _RESET_HANDLER[sys.platform]
        action = _action(number)
        ctypes.c_uint.from_buffer(action, offset).value |= flag
        _libc.sigaction(number, action, None)


def _action(number: int) -> ctypes.Array[ctypes.c_char]:
    action = ctypes.create_string_buffer(_SIGACTION_BYTES)
    _libc.sigaction(number, None, action)
    return action

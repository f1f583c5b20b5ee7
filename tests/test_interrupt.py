import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from mpi4py import MPI

from ocp_saddle._interrupt import watch_signals

WORLD = MPI.COMM_WORLD

ONE_RANK_IS_SIGNALLED = """
import ctypes, signal
from ocp_saddle._interrupt import watch_signals
from mpi4py import MPI
from petsc4py import PETSc

def handler_in_c():
    action = (ctypes.c_void_p * 64)()
    ctypes.CDLL(None).sigaction(signal.SIGTERM, None, action)
    return action[0]

petscs = handler_in_c()
with watch_signals(MPI.COMM_WORLD) as stop_requested:
    assert handler_in_c() != petscs
    assert stop_requested() is None
    if MPI.COMM_WORLD.rank == 1:
        signal.raise_signal(signal.SIGTERM)
    assert stop_requested() == "SIGTERM"
assert handler_in_c() == petscs
"""


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_signal_becomes_a_lasting_request(name):
    before = signal.getsignal(signal.SIGINT)
    with watch_signals(WORLD) as stop_requested:
        assert stop_requested() is None
        os.kill(os.getpid(), getattr(signal, name))
        assert [stop_requested(), stop_requested()] == [name, name]
    assert signal.getsignal(signal.SIGINT) is before


def test_signal_after_the_last_poll_is_not_lost():
    with watch_signals(WORLD) as outer:
        with watch_signals(WORLD):
            signal.raise_signal(signal.SIGINT)
        assert outer() == "SIGINT"


def test_other_threads_can_watch():
    def poll():
        with watch_signals(WORLD) as stop_requested:
            return stop_requested()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(poll).result() is None


def test_all_ranks_learn_of_it_and_petsc_gets_its_handler_back(mpirun):
    run = mpirun(2, "-m", "mpi4py", "-c", ONE_RANK_IS_SIGNALLED, timeout=60)
    assert run.returncode == 0, run.stderr

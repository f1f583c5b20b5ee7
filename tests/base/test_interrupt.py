import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from mpi4py import MPI

from ocp_saddle._base.interrupt import watch_signals

WORLD = MPI.COMM_WORLD

ONE_RANK_IS_SIGNALLED = """
import ctypes, signal
from ocp_saddle._base.interrupt import watch_signals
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

# A sweep that goes on after any ConvergenceError. The last rank is signalled in the first solve.
SWEEP = """
import signal, sys
import ocp_saddle as ocp
from mpi4py import MPI
from ocp_saddle.forms import poisson

world, pending = MPI.COMM_WORLD, [signal.Signals[name] for name in sys.argv[1:]]
problem = poisson.build(ocp.geometry.unit_square(0.25))

def signalling(blocks):
    while pending and world.rank == world.size - 1:
        signal.raise_signal(pending.pop(0))
    return ocp.linalg.Cholesky(blocks.mass)

for settings in ({"schur": {"state": signalling}}, {}):
    try:
        outcome = problem.solve(**settings).converged
    except ocp.ConvergenceError as error:
        outcome = f"{type(error).__name__} {error.signal} {error.result.converged}"
    if world.rank == 0:
        print(outcome, flush=True)
"""

# Like a factorisation, the second lock stays in C whatever signal arrives.
STUCK_IN_C = """
import ctypes
from ocp_saddle._base.interrupt import watch_signals
from mpi4py import MPI

libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(128)
with watch_signals(MPI.COMM_WORLD):
    libc.pthread_mutex_lock(mutex)
    print("stuck", flush=True)
    libc.pthread_mutex_lock(mutex)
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


def test_sigterm_after_a_reported_ctrl_c_is_not_lost():
    with watch_signals(WORLD) as outer:
        with watch_signals(WORLD) as inner:
            signal.raise_signal(signal.SIGINT)
            assert inner() == "SIGINT"
            signal.raise_signal(signal.SIGTERM)
        assert outer() == "SIGTERM"


def test_sweep_goes_on_after_ctrl_c(mpirun):
    run = mpirun(1, "-c", SWEEP, "SIGINT")
    assert (run.returncode, run.stdout) == (0, "InterruptError SIGINT False\nTrue\n"), run.stderr


def test_sweep_ends_after_sigterm_even_if_ctrl_c_follows(mpirun):
    run = mpirun(2, "-c", SWEEP, "SIGTERM", "SIGINT")
    assert (run.returncode, run.stdout) == (143, "InterruptError SIGTERM False\n"), run.stderr
    assert run.stderr.count("SIGTERM was received") == 1


def test_second_ctrl_c_ends_the_process_inside_c_code(mpistart):
    process = mpistart(1, "-c", STUCK_IN_C)
    assert process.stdout.readline() == "stuck\n"
    for _ in range(2):
        time.sleep(0.3)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
    assert process.wait(timeout=20) == -signal.SIGINT

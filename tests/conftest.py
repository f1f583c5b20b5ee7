"""How the tests share the machine, and fixtures that start Python in other processes."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import cores
import pytest

ROOT = Path(__file__).resolve().parents[1]

# What an MPI library leaves in the environment makes a child take itself for part of that job.
JOB_VARIABLES = ("PMI_", "PMIX_", "HYDRA_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte")
MOST_WORKERS = 4  # more gain little, as tests on several ranks run alone


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """None for a pytest that another test or mpiexec has started."""
    if {"PYTEST_XDIST_WORKER", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE"} & set(os.environ):
        return 0
    return min(os.cpu_count() or 1, MOST_WORKERS)


def pytest_collectstart():
    """Not at the top: workers would inherit the MPI job of the process that starts them."""
    import ocp_saddle  # noqa: F401  (loads libmpi, which the DOLFINx wheel needs first)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    if not hasattr(item.config, "workerinput"):
        return (yield)
    with cores.shared(Path(item.config.option.basetemp).parent):
        return (yield)


def child_environment(ranks):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(JOB_VARIABLES)}
    # Unbuffered, `print` writes its newline apart, and Open MPI 5 may then mix stdout and stderr.
    environment.pop("PYTHONUNBUFFERED", None)
    # A test file that runs as a script needs the helpers in tests/.
    folders = [str(ROOT), str(ROOT / "tests"), os.getenv("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    # Otherwise MPICH's ranks starve each other when they share a core. It slows all other runs.
    if ranks > (os.cpu_count() or 1):
        environment.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    return environment


def start(ranks, *python_args, cwd=None):
    from mpi4py import MPI

    launcher = []
    if ranks > 1:
        cores.claim_all()
        # Otherwise Open MPI binds every job to the same first cores.
        unbound = ["--bind-to", "none"] if MPI.get_vendor()[0] == "Open MPI" else []
        launcher = ["mpiexec", *unbound, "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, python_args)],
        cwd=cwd,
        env=child_environment(ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def descendants(pid):
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, listing.read_text().split())
    return children + [pid for child in children for pid in descendants(child)]


def kill(process):
    """Kill the process group, and the ranks, which launchers put into groups of their own."""
    if process.poll() is None:
        for pid in descendants(process.pid):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(ranks, *python_args, timeout=120, cwd=None)` gives a CompletedProcess with text.

    One rank runs without mpiexec. Running out of time fails the test.
    """

    def run(ranks, *python_args, timeout=120, cwd=None):
        with start(ranks, *python_args, cwd=cwd) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                kill(process)
                stdout, stderr = process.communicate()
                pytest.fail(f"{process.args} ran over {timeout} s\n{stdout}\n{stderr}")
            except BaseException:
                kill(process)
                raise
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    return run


@pytest.fixture
def mpistart():
    """Like `mpirun`, but gives the running Popen. It is killed when the test ends."""
    with contextlib.ExitStack() as stack:

        def run(ranks, *python_args, cwd=None):
            process = stack.enter_context(start(ranks, *python_args, cwd=cwd))
            stack.callback(kill, process)
            return process

        yield run

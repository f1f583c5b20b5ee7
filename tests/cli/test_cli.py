import json
import os
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import ocp_saddle
from ocp_saddle._cli import main
from ocp_saddle._cli import process as rank

SOLVE = ("-m", "ocp_saddle", "solve")
DISC = ("state-constraints", "--h", "0.2")
RESULT_FILES = {"solution.vtu", "solution.png", "summary.json"}

# A user's file that is noisy from Python and from C, and imports its neighbours in both ways.
NOISY = """
import os
import settings
from ocp_saddle.forms import state_constraints
from .settings import BOUND

MESH, H = "disc", 0.2

def build(domain, alpha=settings.ALPHA, label="none"):
    print("from Python")
    os.system("echo from C")
    return state_constraints.build(domain, alpha, BOUND)
"""

# Waits after the first checkpoint, so that the signal arrives in mid-solve.
SLOW = """
import pathlib, time
from ocp_saddle._io import checkpoint as _checkpoint
from ocp_saddle.forms.state_constraints import MESH, build

def save_and_linger(*args, save=_checkpoint.save):
    save(*args)
    _checkpoint.save = save
    pathlib.Path("saved").touch()
    while not pathlib.Path("signalled").exists():
        time.sleep(0.01)

_checkpoint.save = save_and_linger
"""

CTRL_C_WHILE_WRITING = """
import signal
from ocp_saddle._io import checkpoint, output
from ocp_saddle.forms.state_constraints import MESH, build

def interrupt_at(module):
    def interrupted(*args, save=module.save, **keywords):
        module.save = save
        signal.raise_signal(signal.SIGINT)
        save(*args, **keywords)

    module.save = interrupted

interrupt_at(output)
"""

FAILS_ON_ONE_RANK = """
def build(domain):
    if domain.mesh.comm.rank == 1:
        raise ValueError("no data here")
    domain.mesh.comm.allreduce(1)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def here(capfd, monkeypatch):
    """Run the command in this process, which is quicker. Gives status, output and errors."""
    monkeypatch.setattr(sys, "path", sys.path[:])

    def run(*args):
        return main(["solve", *map(str, args)]), *capfd.readouterr()

    on_broken_pipe = signal.getsignal(signal.SIGPIPE)
    yield run
    signal.signal(signal.SIGPIPE, on_broken_pipe)


@pytest.fixture(scope="module")
def optimum():
    from ocp_saddle.forms.state_constraints import build

    objective = build(ocp_saddle.geometry.unit_disc(0.2)).solve().objective
    return pytest.approx(objective, rel=1e-8)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def own_lines(stderr):
    assert "Traceback" not in stderr
    return [line for line in stderr.splitlines() if line.startswith("ocp-saddle:")]


def assert_one_line(outcome, expected):
    status, _, errors = outcome
    assert status == 2
    assert errors.count("\n") == 1
    assert expected in errors


def test_default_run_shows_progress_and_writes_results(here, tmp_path, optimum):
    status, output, errors = here(*DISC, "--explain")
    assert (status, errors) == (0, "")
    assert "lambda" in output
    assert "results/state-constraints" in output
    folder = tmp_path / "results" / "state-constraints"
    assert set(os.listdir(folder)) == RESULT_FILES
    assert summary(folder)["objective"] == optimum
    assert summary(folder)["parameters"]["alpha"] == 1e-6


def test_json_is_alone_on_standard_output(mpirun, tmp_path, optimum):
    (tmp_path / "my problem").mkdir()
    (tmp_path / "my problem" / "noisy.py").write_text(NOISY)
    (tmp_path / "my problem" / "settings.py").write_text("ALPHA, BOUND = 1.0, 0.5")
    options = ("--set", "alpha=1e-6", "--set", "label=a b", "--json", "--explain")
    petsc = ("-log_view", "-ksp_view", "-ksp_veiw")
    run = mpirun(2, *SOLVE, "my problem/noisy.py", *options, "--", *petsc)
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert (report["converged"], report["objective"], report["ranks"]) == (True, optimum, 2)
    assert report["parameters"] == {"alpha": 1e-6, "label": "a b"}
    assert report["amg"] in ("hypre", "gamg")
    assert {"residual", "state_dofs", "outer_iterations", "inner_iterations", "seconds"} < {*report}
    for text in ("from Python", "from C", "Performance Summary", "KSP Object", "lambda"):
        assert text in run.stderr
    (warning,) = own_lines(run.stderr)
    assert "PETSc option -ksp_veiw (" in warning
    assert os.listdir() == ["my problem"]


def test_stopped_run_resumes_on_other_ranks(here, mpirun, tmp_path):
    refined = ("state-constraints", "--h", "0.4", "--refine", "1", "--quiet")
    assert here(*refined, "--out", "whole") == (0, "", "")
    status, _, errors = here(*refined, "--out", "run", "--max-outer", "1")
    assert (status, errors.count("\n")) == (1, 1)
    assert set(os.listdir("run")) == RESULT_FILES | {"checkpoint.npz"}
    assert not summary(tmp_path / "run")["converged"]
    other = here(*refined, "--out", "run", "--resume", "--set", "bound=0.4")
    assert_one_line(other, "run/checkpoint.npz: it is from another problem")
    run = mpirun(2, *SOLVE, *refined, "--out", "run", "--resume", "--json")
    assert run.returncode == 0, run.stderr
    whole = summary(tmp_path / "whole")
    assert json.loads(run.stdout)["objective"] == pytest.approx(whole["objective"], rel=1e-8)


@pytest.mark.parametrize(("name", "status"), [("SIGTERM", 1), ("SIGKILL", -signal.SIGKILL)])
def test_signalled_run_resumes(here, mpistart, tmp_path, optimum, name, status):
    (tmp_path / "slow.py").write_text(SLOW)
    options = ("--h", "0.2", "--out", "run", "--checkpoint-interval", "0", "--json")
    process = mpistart(1, *SOLVE, "slow.py", *options)
    deadline = time.monotonic() + 100
    while not (tmp_path / "saved").exists():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    process.send_signal(getattr(signal, name))
    (tmp_path / "signalled").touch()
    output, errors = process.communicate(timeout=60)
    assert process.returncode == status, errors
    if name == "SIGTERM":
        assert "SIGTERM" in json.loads(output)["message"]
    assert here(*DISC, "--out", "run", "--resume")[0] == 0
    assert summary(tmp_path / "run")["objective"] == optimum


@pytest.mark.parametrize(
    ("earlier", "status", "files"),
    [("", 0, RESULT_FILES), ("interrupt_at(checkpoint)", -signal.SIGINT, set())],
    ids=["first", "second"],
)
def test_only_a_second_ctrl_c_stops_the_writing(mpirun, tmp_path, earlier, status, files):
    (tmp_path / "impatient.py").write_text(CTRL_C_WHILE_WRITING + earlier)
    options = ("--h", "0.2", "--out", "run", "--checkpoint-interval", "0")
    run = mpirun(1, *SOLVE, "impatient.py", *options)
    assert run.returncode == status, run.stderr
    assert set(os.listdir("run")) == files | {"checkpoint.npz"}


def test_summary_keeps_all_of_format_1(here, tmp_path):
    def assert_covers(new, old):
        assert type(new) is type(old)
        if isinstance(old, dict):
            for key in old:
                assert_covers(new[key], old[key])
        elif isinstance(old, list) and old:
            assert_covers(new[0], old[0])

    released = json.loads((Path(__file__).parents[1] / "data/summary-format-1.json").read_text())
    assert here("state-constraints", "--h", "0.4", "--out", "run")[0] == 0
    assert_covers(summary(tmp_path / "run"), released)
    assert summary(tmp_path / "run")["format_version"] == released["format_version"]


def test_failure_on_one_rank_ends_all(mpirun, tmp_path):
    (tmp_path / "uneven.py").write_text(FAILS_ON_ONE_RANK)
    run = mpirun(2, *SOLVE, "uneven.py", "--h", "0.5", timeout=60)
    assert run.returncode == 2
    (line,) = own_lines(run.stderr)
    assert "uneven.py:4: ValueError: no data here" in line


def test_failure_is_told_once_if_abort_returns(monkeypatch, capfd):
    """As MPICH's does, while mpiexec is still on its way."""
    never = SimpleNamespace(Test=lambda: False)
    aborts = []
    world = SimpleNamespace(size=2, rank=0, Ibarrier=lambda: never, Abort=aborts.append)
    world.Dup = lambda: world
    monkeypatch.setattr(rank, "_world", lambda: world)
    monkeypatch.setattr(rank, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(rank, "_KILLED_WITHIN_SECONDS", 0.0)
    monkeypatch.setattr(os, "_exit", sys.exit)
    with pytest.raises(SystemExit, match="2"):
        rank.Job().finish(rank.Failure(2, "no data here"))
    assert aborts == [2]
    assert capfd.readouterr().err == "ocp-saddle: no data here (on rank 0)\n"


def test_failure_on_all_ranks_is_told_once(mpirun):
    run = mpirun(2, *SOLVE, "state-constraints", "--mesh", "none.msh", "--json", timeout=60)
    assert (run.returncode, run.stdout) == (2, "")
    (line,) = own_lines(run.stderr)
    assert "none.msh" in line


def test_bad_value_of_a_petsc_option(mpirun):
    run = mpirun(1, *SOLVE, *DISC, "--", "-ksp_type", "minress")
    assert_one_line((run.returncode, run.stdout, run.stderr), "KSP type minress")


@pytest.mark.parametrize("missing", ["dolfinx", "mpi4py"])
def test_missing_dolfinx(mpirun, tmp_path, missing):
    (tmp_path / f"{missing}.py").write_text(f"raise ModuleNotFoundError('no {missing}')")
    run = mpirun(1, *SOLVE, *DISC)
    assert_one_line((run.returncode, run.stdout, run.stderr), "DOLFINx with PETSc is needed")


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("", "required: NAME|FILE.py"),
        ("state-constraint", "did you mean state-constraints?"),
        ("absent.py", "absent.py: no such file"),
        ("state-constraints --hh 1", "unknown option or argument: --hh"),
        ("state-constraints -ksp_view", "PETSc options go after --"),
        ("state-constraints -- --quiet", "belongs before --"),
        ("state-constraints -- -options_file absent", "absent: no such file"),
        ("state-constraints --set alfa=1", "no parameter 'alfa'"),
        ("state-constraints --set alpha", "NAME=VALUE"),
        ("state-constraints --set alpha=small", "must be a number"),
        ("state-constraints --set alpha=nan", "NaN"),
        ("state-constraints --h 0", "positive number"),
        ("state-constraints --h 1e-7", "memory"),
        ("state-constraints --refine -1", "0, 1, 2"),
        ("state-constraints --mesh disk", "unknown mesh 'disk'"),
        ("state-constraints --mesh a.msh --h 0.1", "--h is for the built-in shapes"),
        ("state-constraints --preconditioner lu", "invalid choice"),
        ("state-constraints --resume", "needs --out"),
        ("state-constraints --resume --out run", "no such checkpoint"),
    ],
)
def test_bad_command(here, command, expected):
    assert_one_line(here(*command.split()), expected)
    assert os.listdir() == []


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def build(:", "mine.py:1: SyntaxError"),
        ("\nimport absent", "mine.py:2: ModuleNotFoundError"),
        ("x = 1", "defines no function build"),
        ("def build(): pass", "must take the domain"),
        ("def build(domain, k): pass", "needs --set k=VALUE"),
        ("def build(domain): pass", "must return a ControlProblem"),
        ("def build(domain):\n  raise KeyError('a\\nb')", "mine.py:2: KeyError"),
        ("def build(domain):\n  raise SystemExit(0)", "mine.py:2: SystemExit"),
    ],
)
def test_bad_file(here, tmp_path, source, expected):
    (tmp_path / "mine.py").write_text(source)
    assert_one_line(here("mine.py", "--h", "1/2"), expected)


@pytest.mark.parametrize("name", [*sorted(RESULT_FILES), "checkpoint.npz"])
def test_output_folder_is_checked_before_the_solve(here, tmp_path, name):
    (tmp_path / name).write_text("mine")
    for folder, expected in ((".", "not written by ocp-saddle"), (name, "cannot write")):
        outcome = here(*DISC, "--out", folder)
        assert_one_line(outcome, expected)
        assert outcome[1] == ""
    assert (tmp_path / name).read_text() == "mine"


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"ocp-saddle {ocp_saddle.__version__}\n"

"""`./run` sets up once and briefly. A stand-in for Python takes the place of the slow stages."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

PYTHON = """#!/bin/bash
case "$1 $2" in
"-m venv") mkdir -p "${!#}/bin" && cp "$0" "${!#}/bin/python" ;;
"-m pip") seq -f 'pip says %g' 100; exit "$PIP_STATUS" ;;
esac
"""
CONDA = """#!/bin/bash
[[ $2 != --help ]] || exec echo "  --override-channels"
echo "conda $*"
mkdir -p "$5/bin" && cp "${0%/*}/python3.12" "$5/bin/python" && echo own >"$5/bin/mpiexec"
"""
OTHER_MAMBA = "#!/bin/sh\necho 'usage: mamba [-h] [--slow SLOW] [specs ...]'\n"  # PyPI's
SET_UP = (
    r"run: preparing the wheel stack, once; the log is \S+/wheel\.log\n"
    r"run: creating the environment \.\.\. \d+ s\n"
    r"run: installing ocp-saddle and its dependencies \.\.\. "
)


@pytest.fixture
def run(tmp_path):
    for name in ("run", "pyproject.toml", "environment.yml"):
        shutil.copy(ROOT / name, tmp_path)
    tools = {"python3.12": PYTHON, "dpkg-query": "#!/bin/sh\necho installed\n"}
    tools |= {"micromamba": "#!/bin/sh\nexit 1\n", "mamba": OTHER_MAMBA, "conda": CONDA}
    for name, script in tools.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)

    def call(pip_status=0, stack="wheel"):
        path = f"{tmp_path}:{os.environ['PATH']}"
        environment = {"PATH": path, "OCP_STACK": stack, "PIP_STATUS": str(pip_status)}
        command = [tmp_path / "run", "echo", "ran"]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)

    return call


def test_each_stage_is_one_line_and_runs_once(run, tmp_path):
    first, second = run(), run()
    assert re.fullmatch(SET_UP + r"\d+ s\n", first.stderr), first.stderr
    assert (first.stdout, second.stdout, second.stderr) == ("ran\n", "ran\n", "")
    assert (tmp_path / ".venv" / "wheel.log").read_text().count("pip says") == 100


def test_a_failed_stage_shows_the_end_of_the_log_and_is_tried_again(run):
    failed = run(pip_status=1)
    assert (failed.returncode, failed.stdout) == (2, "")
    end = r"failed after \d+ s\npip says 81\n(pip says \d+\n){19}run: the whole log is in \S+\n"
    assert re.fullmatch(SET_UP + end, failed.stderr), failed.stderr
    assert re.fullmatch(SET_UP + r"\d+ s\n", run().stderr)


def test_the_conda_stack_follows_its_file_and_takes_conda_forge_alone(run, tmp_path):
    first, second = run(stack="conda"), run(stack="conda")
    assert "creating the environment with conda ..." in first.stderr
    assert (first.stdout, second.stdout, second.stderr) == ("ran\n", "ran\n", "")
    log = tmp_path / ".venv" / "conda.log"
    assert "--override-channels --channel conda-forge fenics-dolfinx=" in log.read_text()
    assert (tmp_path / ".venv" / "conda" / "bin" / "mpiexec").read_text() == "own\n"
    with (tmp_path / "environment.yml").open("a") as file:
        file.write("  - pyvista\n")
    assert run(stack="conda").stdout == "ran\n"
    assert " pip pyvista\n" in log.read_text()

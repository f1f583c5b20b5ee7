"""A release of DOLFINx that does not work is refused, before anything else can fail on it."""

import pytest

REFUSAL = "DOLFINx {} is not supported: ocp-saddle works with 0.5, and with 0.9 or later"
ENTRANCES = [
    "ocp_saddle.ControlProblem",
    "from ocp_saddle import solve_linear",
    "ocp_saddle.geometry",
    "from ocp_saddle.geometry import unit_square",
    "import ocp_saddle.forms.poisson",
]
TRY_EACH = """
import sys, ocp_saddle
for statement in sys.argv[1:]:
    try:
        exec(statement)
        print("accepted")
    except ocp_saddle.InputError as error:
        print(error)
"""


@pytest.fixture
def pretend(tmp_path, monkeypatch):
    """Gives other processes a DOLFINx that has a version and nothing else."""
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    return lambda version: (tmp_path / "dolfinx.py").write_text(f"__version__ = {version!r}")


@pytest.mark.parametrize("version", ["0.3.0", "0.4.1", "0.6.0", "0.7.3", "0.8.0.dev0"])
def test_python_refuses_all_but_the_linear_algebra(mpirun, pretend, version):
    pretend(version)
    done = mpirun(1, "-c", TRY_EACH, *ENTRANCES, "ocp_saddle.linalg")
    expected = [REFUSAL.format(version)] * len(ENTRANCES) + ["accepted"]
    assert done.stdout.splitlines() == expected, done.stderr


def test_the_command_line_refuses_in_one_line(mpirun, pretend):
    pretend("0.8.0")
    done = mpirun(1, "-m", "ocp_saddle", "solve", "poisson")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == f"ocp-saddle: error: {REFUSAL.format('0.8.0')}\n"


@pytest.mark.parametrize("version", ["0.5.2", "0.9.0.post1", "0.10.0", "0.12.0.dev0", "1.0"])
def test_the_other_releases_are_accepted(mpirun, pretend, version):
    pretend(version)
    done = mpirun(1, "-c", TRY_EACH, "import ocp_saddle._discrete.compat")
    assert done.stdout == "accepted\n", done.stderr

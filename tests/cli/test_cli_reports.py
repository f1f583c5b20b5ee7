"""What the command line says of applications, and of a run's Constants."""

import pytest

from ocp_saddle._cli import main
from ocp_saddle._cli.application import built_in_names

LEVELS = '''"""Two levels, of which the second is limited.

u = k_0 + k_1
"""
from ufl import TestFunction, dot, grad
import ocp_saddle as ocp

H = 1 / 2

def build(domain, most, target=3.0):
    u, k = ocp.function(domain, "u"), ocp.constant(domain, [0.0, 0.0], "levels")
    v = TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=((u - target) ** 2 + k[0] ** 2) * domain.dx,
        pde=((u - k[0] - k[1]) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=k,
        control_bounds=(None, [None, most]),
    )
'''


@pytest.fixture
def levels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # restores sys.path, to which a user's file adds
    (tmp_path / "levels.py").write_text(LEVELS)
    return "levels.py"


def test_list_describes_every_application(capfd):
    assert main(["list"]) == 0
    *entries, _ = capfd.readouterr().out.split("\n\n")
    assert [entry.splitlines()[0] for entry in entries] == built_in_names()
    plate = entries[built_in_names().index("bent-plate")]
    for words in (
        "Bend a clamped",
        "mesh: bent_plate.geo",
        "parameters: alpha=1e-24, most=1.5e+06",
    ):
        assert words in plate


def test_list_describes_a_users_file_in_full(levels, capfd):
    assert main(["list", levels]) == 0
    assert [line.strip() for line in capfd.readouterr().out.splitlines()[3:]] == [
        "u = k_0 + k_1",
        "mesh: square, h = 0.5",
        "parameters: most=(required), target=3",
    ]
    assert main(["list", "poison"]) == 2
    assert "did you mean poisson" in capfd.readouterr().err


def test_a_run_prints_its_optimal_constants(levels, capfd):
    assert main(["solve", levels, "--set", "most=2"]) == 0
    assert (
        "optimal Constants:\n  levels = [0.5, 2 (at the upper bound)]\n" in capfd.readouterr().out
    )

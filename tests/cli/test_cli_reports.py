"""What the command line says of applications, and of a run's Constants."""

import json

import numpy as np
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


def test_posterior_gives_standard_errors(levels, tmp_path, capfd):
    """J = (k_0 + k_1 - 3)^2 + k_0^2 has the Hessian [[4, 2], [2, 2]]."""
    assert main(["solve", levels, "--set", "most=2", "--posterior"]) == 0
    assert "errors:\n  levels = [0.5 +/- 0.5, 2 (at the upper bound)]\n" in capfd.readouterr().out
    (tmp_path / "free.py").write_text(LEVELS.replace("k[0] ** 2", "(k[0] - 1) ** 2"))
    assert main(["solve", "free.py", "--set", "most=9", "--posterior", "--out", "out"]) == 0
    assert "levels = [1 +/- 0.707, 2 +/- 1]\n" in capfd.readouterr().out
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["constants"][0]["standard_errors"] == pytest.approx([0.5**0.5, 1.0])
    np.testing.assert_allclose(summary["covariance"], [[0.5, -0.5], [-0.5, 1.0]])


def test_the_optimum_is_written_even_if_it_has_no_posterior(levels, tmp_path, capfd):
    (tmp_path / "open.py").write_text(LEVELS.replace(" + k[0] ** 2", ""))
    assert main(["solve", "open.py", "--set", "most=9", "--posterior"]) == 2
    assert "determine a combination of levels[0] and levels[1]" in capfd.readouterr().err
    assert json.loads((tmp_path / "results/open/summary.json").read_text())["converged"]
    arguments = ("--set", "most=2", "--posterior", "--max-outer", "0")
    assert main(["solve", levels, *arguments]) == 1
    assert "there is no posterior" in capfd.readouterr().err


def test_an_acceptable_layout_says_so_with_its_gap(levels, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr("ocp_saddle._reduced.layout.steps._TRY_STEPS", -1)  # as on a large mesh
    arguments = ["solve", "heat-sink", "--h", "1/12", "--set", "alpha=1e-8", "--acceptable", "0.3"]
    assert main([*arguments, "--out", "out"]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["status"] == "acceptable"
    assert 1e-2 < summary["residual"] < 0.3
    words = f"converged as acceptable (gap {summary['residual']:.1e})"
    assert summary["message"] == words
    assert f"\n{words} after" in capfd.readouterr().out
    assert main([*arguments, "--quiet"]) == 0
    assert words in capfd.readouterr().err

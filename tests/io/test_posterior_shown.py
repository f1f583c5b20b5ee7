"""Standard deviations in files and pictures."""

import json

import numpy as np
import pytest
from matplotlib.container import BarContainer
from test_output import read_vtu
from ufl import TestFunction, dot, grad

import ocp_saddle as ocp

H = 1 / 2


def build(domain, vector=False):
    """Only its cost holds f, so a cell has the variance 1 / (32 * its area).
    u = k, so k has the variance 1 / 25."""
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f", degree=0, vector=vector)
    k, v = ocp.constant(domain, 0.0, "k"), TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=(25 * (u - 2) ** 2 + 32 * (dot(f, f) if vector else f**2)) / 2 * domain.dx,
        pde=((u - k) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=[f, k],
    )


def titled(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def cells(vector=False):
    return build(ocp.geometry.rectangle((0, 0), (1, 1), H), vector)


def test_the_command_line_on_two_ranks(tmp_path, mpirun):
    arguments = ("solve", __file__, "--posterior", "--json", "--out", str(tmp_path))
    done = mpirun(2, "-m", "ocp_saddle", *arguments)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("k = 2 +/- 0.2\n") == 1
    summary = json.loads(done.stdout)
    assert summary["constants"][0]["standard_errors"] == pytest.approx(0.2)
    vtu = read_vtu(tmp_path / "solution.vtu")
    corners = vtu["points"][vtu["cells"]][..., :2]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    np.testing.assert_allclose(vtu["f_std"], (32 * areas) ** -0.5)


@pytest.mark.parametrize("vector", [False, True])
def test_a_field_has_a_panel_and_a_constant_an_error_bar(vector):
    result = cells(vector).solve()
    with result.posterior() as posterior:
        panels = titled(result.plot(posterior=posterior))
    for name in ["f[0]", "f[1]"] if vector else ["f"]:
        assert f"{name}: standard deviation" in panels
    (bars,) = (bars for bars in panels["k"].containers if isinstance(bars, BarContainer))
    (segment,) = bars.errorbar.lines[2][0].get_segments()
    assert segment[:, 1] == pytest.approx([1.8, 2.2])


def test_each_step_of_each_experiment_has_its_own(tmp_path):
    """u_n = u_(n-1) + q_n is read in 2 experiments, with the weight 8. So q_1 = u_1 has the
    variance 1 / 16, and q_2 = u_2 - u_1 twice that."""
    domain = ocp.geometry.unit_interval(1 / 4)
    time, runs = ocp.Time(domain, 2.0, 2), ocp.Experiments(domain, 2)
    u, q = ocp.function(domain, "u"), ocp.constant(domain, 0.0, "q")
    v = TestFunction(u.function_space)
    result = ocp.ControlProblem(
        objective=4 * (u - time.t) ** 2 * domain.dx,
        pde=((time.derivative(u) - q) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=q,
        time=time,
        initial=0.0,
        experiments=runs,
    ).solve()
    with result.posterior() as posterior:
        result.save(tmp_path, posterior=posterior)
        figure = result.of(0).plot(posterior=posterior)
    (constant,) = json.loads((tmp_path / "summary.json").read_text())["constants"]
    assert constant["standard_errors"] == pytest.approx([0, 16**-0.5, 8**-0.5])
    assert b'"q_std"' in (tmp_path / "experiments/0000/steps/solution_0001.vtu").read_bytes()
    assert any("q: standard deviation" in title for title in titled(figure))


def test_the_posterior_must_be_that_of_the_result():
    problem = cells()
    first, second = problem.solve(), problem.solve()
    with first.posterior() as posterior, pytest.raises(ocp.InputError, match="another result"):
        second.plot(posterior=posterior)
    with pytest.raises(ocp.InputError, match=r"what result.posterior\(\) returns, not a bool"):
        second.plot(posterior=True)

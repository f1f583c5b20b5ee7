"""Looking at a fit: its panel, the Figure, and a notebook's cell."""

import base64
import json
import sys
from io import BytesIO

import numpy as np
import pytest
from conftest import ROOT, child_environment
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import KernelManager
from matplotlib.figure import Figure
from mpi4py import MPI
from PIL import Image
from ufl import TestFunction, dot, grad

import ocp_saddle as ocp

POINTS = [(0.1, 0.1), (0.9, 0.9), (0.5, 0.2)]


def level(values, steps=None, control=lambda domain: ocp.constant(domain, 0.0, "heat source")):
    """The state is u = f, or in time du/dt = f."""
    domain = ocp.geometry.rectangle((0, 0), (1, 1), 1 / 2)
    u, f = ocp.function(domain, "T (K)"), control(domain)
    v, time = TestFunction(u.function_space), steps and ocp.Time(domain, 1.0, steps)
    first = time.derivative(u) if time else u
    cost = [ocp.constant(domain, 1e-3) * f**2 * domain.dx] * hasattr(f, "function_space")
    return ocp.ControlProblem(
        objective=[ocp.PointMisfit(u, POINTS, values), *cost],
        pde=((first - f) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=f,
        time=time,
        initial=time and 0.0,
    ).solve()


def titled(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_measured_against_fitted():
    figure = level([1.0, None, 3.0]).plot()
    assert isinstance(figure, Figure)
    axes = titled(figure)["T (K), measured and fitted"]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[1, 2], [3, 2]], rtol=1e-6)
    assert axes.get_legend().get_title().get_text() == "RMS misfit 1"


def test_a_few_sensors_go_against_time():
    axes = titled(level([[1, 2, 3], [4, None, 8]], steps=2).plot())["T (K), measured and fitted"]
    np.testing.assert_allclose(axes.lines[4].get_xydata(), [[0.5, 3], [1, 8]])
    np.testing.assert_allclose(axes.lines[5].get_xydata(), [[0.5, 2], [1, 6]], rtol=1e-6)


def check_fitted_values():
    """Each sensor keeps its place, whichever rank holds it."""
    result = level([1.0, 2.0, 3.0], control=lambda domain: ocp.function(domain, "source"))
    (fit,) = result.description.fits
    nodes = MPI.COMM_WORLD.allgather(result.state.function_space.tabulate_dof_coordinates())
    values = np.concatenate(MPI.COMM_WORLD.allgather(result.state.x.array))
    u = {(x, y): value for (x, y, _), value in zip(np.vstack(nodes).round(9), values, strict=True)}
    # Each point lies on an edge.
    expected = [
        0.8 * u[0, 0] + 0.2 * u[0.5, 0.5],
        0.8 * u[1, 1] + 0.2 * u[0.5, 0.5],
        0.6 * u[0.5, 0] + 0.4 * u[0.5, 0.5],
    ]
    np.testing.assert_allclose(fit.fitted.ravel(), expected)
    return result.plot()


def test_panels_carry_the_names_on_any_ranks(mpirun):
    names = ["T (K)", "source", "T (K), measured and fitted", "convergence"]
    assert list(titled(check_fitted_values())) == names
    run = mpirun(2, __file__)
    assert run.returncode == 0, run.stderr


@pytest.fixture
def run_cell(tmp_path):
    """Runs code in a Jupyter kernel of this Python, and gives what the cell shows, by MIME type."""
    (tmp_path / "own").mkdir()
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": command, "display_name": "own", "language": "python"}
    (tmp_path / "own" / "kernel.json").write_text(json.dumps(spec))
    specs = KernelSpecManager(kernel_dirs=[str(tmp_path)])
    manager = KernelManager(kernel_name="own", kernel_spec_manager=specs)
    environment = child_environment(1) | {"IPYTHONDIR": str(tmp_path)}
    manager.start_kernel(env=environment, cwd=ROOT / "tests" / "io")
    client = manager.client()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, timeout=120, output_hook=messages.append)
        assert reply["content"]["status"] == "ok", reply["content"]
        (shown,) = (m["content"]["data"] for m in messages if "data" in m["content"])
        return shown

    try:
        client.start_channels()
        client.wait_for_ready(timeout=120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_notebook_shows_a_result_and_its_figure(run_cell):
    shown = run_cell("from test_looking import level\nresult = level([1.0, 2.0, 6.0])\nresult")
    assert shown["text/plain"].startswith("converged")
    assert "heat source = 3</pre><img" in shown["text/html"]
    for data in (shown, run_cell("result.plot()")):
        with Image.open(BytesIO(base64.b64decode(data["image/png"]))) as picture:
            assert picture.width > 600


if __name__ == "__main__":
    assert (check_fitted_values() is None) == (MPI.COMM_WORLD.rank > 0)

"""Problems on an interval, from the mesh to the files."""

import sys
from pathlib import Path

import made_up
import numpy as np
import pytest
import ufl
from mesh_files import PLATE, integral, write, write_msh
from mpi4py import MPI
from test_output import read_vtu

import ocp_saddle as ocp
from ocp_saddle._io.plot import views
from ocp_saddle._io.plot.panels.unrolling import unroll
from ocp_saddle.geometry import read_mesh, unit_interval

ROD = """
Point(1) = {1, 5, 0}; Point(2) = {2, 5, 0}; Point(3) = {4, 5, 0};
Line(1) = {1, 2}; Line(2) = {3, 2};
Physical Curve("steel") = {1}; Physical Curve("copper") = {2};
Physical Point("tip") = {3}; Physical Point("weld") = {2};
"""


def build(domain):
    """The optimum is f = 2 at its bound, and u = x (1 - x)."""
    u, f = ocp.function(domain, "u", 2), ocp.function(domain, "f", 0)
    v, dx = ufl.TestFunction(u.function_space), domain.dx
    return ocp.ControlProblem(
        objective=((u - 1) ** 2 + 1e-4 * f**2) * dx,
        pde=(u.dx(0) * v.dx(0) - f * v) * dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain, "left", "right")],
        control_bounds=(None, 2.0),
    )


def solve(folder, **settings):
    checkpoint = folder / "checkpoint.npz"
    result = ocp.solve_refined(build, unit_interval(1 / 4), 2, checkpoint=checkpoint, **settings)
    assert result.objective == pytest.approx(1 - 1 / 3 + 1 / 30 + 4e-4, rel=1e-8)
    state, control = views(result)
    if MPI.COMM_WORLD.rank == 0:
        curve = unroll(state.samples)
        x = curve.positions
        np.testing.assert_allclose(x[:, 1], np.arange(1, 33) / 32)
        np.testing.assert_allclose(curve.values[..., 0], x * (1 - x), atol=1e-8)
        assert curve.continues[1:].all()
        assert (unroll(control.samples).values[..., [0, 1, 3]] == [2, 1, 2]).all()
    result.save(folder)
    return result


def test_two_ranks_solve_and_one_resumes(tmp_path, mpirun):
    run = mpirun(2, __file__, tmp_path)
    assert run.returncode == 0, run.stderr
    vtu = read_vtu(tmp_path / "solution.vtu")
    x = vtu["points"][:, 0]
    assert set(vtu["types"]) == {21}
    np.testing.assert_allclose(x[vtu["cells"]] @ [1, 1, -2], 0, atol=1e-14)
    np.testing.assert_allclose(vtu["state"], x * (1 - x), atol=1e-8)
    assert solve(tmp_path, resume=True).outer_iterations == 0


@pytest.mark.parametrize(("version", "order"), [(2.2, 1), (4.1, 2)])
def test_lines_along_x_are_cells_and_points_are_facets(tmp_path, version, order):
    script = f"{ROD}Mesh.ElementOrder = {order};"
    d = read_mesh(write_msh(tmp_path / "rod.msh", script, version)).refine()
    assert d.mesh.geometry.dim == 1
    x = ufl.SpatialCoordinate(d.mesh)[0]
    form = x * d.dx("copper") + 10 * x * d.ds("tip") + 100 * x("+") * d.dS("weld")
    assert integral(form) == pytest.approx(6 + 40 + 200)


def test_other_lines_are_not_cells(tmp_path):
    with pytest.raises(ocp.InputError, match="must lie along the x axis"):
        read_mesh(write(tmp_path / "bent.geo", ROD.replace("4, 5", "4, 6")))
    with pytest.raises(ocp.InputError, match="add a Physical Surface"):
        read_mesh(write_msh(tmp_path / "edge.msh", PLATE + "Physical Curve(1) = {1};"))


if __name__ == "__main__":
    made_up.run_or_abort(solve, Path(sys.argv[1]))

import base64
import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import made_up
import numpy as np
import pytest
from matplotlib.image import imread
from mpi4py import MPI

from ocp_saddle import InputError
from ocp_saddle._base.records import Step
from ocp_saddle._io.plot.samples.pieces import boundary_pieces
from ocp_saddle._io.plot.samples.pixels import rasterise

CASES = [
    (shape, state, control)
    for shape in made_up.SHAPES
    for state, control in [("P1", "P1"), ("P2", "P1"), ("P2", "DG0"), ("P1", "DG1")]
]

# From VTK's documentation: for each cell type, the corners next to the first, in positive order,
# and the corners whose mean each further node is.
TRIANGLE, QUAD = ["01", "12", "20"], ["01", "12", "23", "30"]
HEX_EDGES = [*QUAD, "45", "56", "67", "74", "04", "15", "26", "37"]
HEX_FACES = ["0473", "1562", "0154", "3267", "0123", "4567"]
VTK_CELLS = {
    5: ([1, 2], []),
    22: ([1, 2], TRIANGLE),
    9: ([1, 3], []),
    28: ([1, 3], [*QUAD, "0123"]),
    10: ([1, 2, 3], []),
    24: ([1, 2, 3], [*TRIANGLE, "03", "13", "23"]),
    12: ([1, 3, 4], []),
    29: ([1, 3, 4], [*HEX_EDGES, *HEX_FACES, "01234567"]),
}


def read_vtu(path):
    arrays = {}
    piece = ElementTree.parse(path).find(".//Piece")
    for element in piece.iter("DataArray"):
        data = base64.b64decode(element.text, validate=True)
        assert np.frombuffer(data[:8], np.uint64)[0] == len(data) - 8
        arrays[element.get("Name")] = np.frombuffer(data[8:], element.get("type").lower())
    arrays["points"] = arrays["points"].reshape(int(piece.get("NumberOfPoints")), 3)
    arrays["cells"] = arrays["connectivity"].reshape(int(piece.get("NumberOfCells")), -1)
    assert (np.diff(arrays["offsets"], prepend=0) == arrays["cells"].shape[1]).all()
    return arrays


def check_fields(folder, shape, state, control):
    vtu = read_vtu(folder / "solution.vtu")
    x, nodes = vtu["points"].T, vtu["points"][vtu["cells"]]
    (cell_type,) = set(vtu["types"])
    axes, means = VTK_CELLS[cell_type]
    volumes = np.linalg.det((nodes[:, axes] - nodes[:, :1])[:, :, : len(axes)])
    assert (volumes > 0).all()
    assert volumes.sum() == pytest.approx({"triangle": 2, "tetrahedron": 6}.get(shape, 1))
    for node, corners in enumerate(means, start=nodes.shape[1] - len(means)):
        mean = nodes[:, list(map(int, corners))].mean(axis=1)
        np.testing.assert_allclose(nodes[:, node], mean, atol=1e-14)
    formula = made_up.quadratic if state == "P2" else made_up.linear
    np.testing.assert_allclose(vtu["state"], formula(x), rtol=1e-13)
    np.testing.assert_allclose(vtu["adjoint"], -formula(x), rtol=1e-13)
    where = nodes.mean(axis=1).T if control == "DG0" else x
    np.testing.assert_allclose(vtu["control"], made_up.linear(where), rtol=1e-13)
    assert set(vtu["control_active"]) == {-1, 0}
    assert len(vtu["control_multiplier"]) == len(vtu["control"])
    assert len(vtu["state_multiplier"]) == len(vtu["state_active"]) == len(vtu["state"])


def on_top(x):
    return (x[1] > 1 - 1e-9) * made_up.linear(x)


def check_image(shape):
    result = made_up.result(made_up.box(shape))
    image = rasterise(result.state, result.state_active)
    if MPI.COMM_WORLD.rank == 0:
        x, y = np.meshgrid(image.x, image.y)
        np.testing.assert_allclose(image.field, made_up.linear([x, y, image.level or 0]), 1e-8)
        assert image.active[len(y) // 2, len(x) // 2] == pytest.approx(1)
        assert image.active[0, 0] < 0.5  # outside the outline


def check_boundary(shape):
    result = made_up.result(made_up.box(shape), "P2", control_formula=on_top)
    assert boundary_pieces(result.state, result.state_active, None) is None
    surface = boundary_pieces(result.control, result.control_active, None)
    if MPI.COMM_WORLD.rank == 0:
        centres = surface.corners.mean(axis=1).T
        top = centres[1] > 1 - 1e-9
        field = surface.values[top, :, 0].mean(axis=1)
        np.testing.assert_allclose(field, made_up.linear([*centres[:, top], 0]))
        assert (surface.shown == top).all()


def on_several_ranks(folder):
    for case in CASES:
        made_up.result(made_up.box(case[0]), *case[1:]).save(folder / "-".join(case))
    for shape in ("triangle", "hexahedron"):
        check_image(shape)
        check_boundary(shape)
    with_empty_rank = made_up.result(made_up.box("triangle", 1))
    with_empty_rank.save(folder / "two-cells")
    with_empty_rank.plot(folder / "two-cells" / "picture.png")
    with pytest.raises(InputError, match="cannot write"):
        with_empty_rank.save(folder / "two-cells" / "picture.png" / "below")


@pytest.fixture(scope="module")
def result():
    return made_up.result(made_up.box("triangle"))


@pytest.mark.parametrize(("shape", "state", "control"), CASES)
def test_fields_are_written_exactly(tmp_path, shape, state, control):
    made_up.result(made_up.box(shape), state, control).save(tmp_path)
    check_fields(tmp_path, shape, state, control)


def test_three_ranks_write_one_file(tmp_path, mpirun):
    run = mpirun(3, __file__, tmp_path)
    assert run.returncode == 0, run.stderr
    for case in CASES:
        check_fields(tmp_path / "-".join(case), *case)
    assert len(read_vtu(tmp_path / "two-cells" / "solution.vtu")["points"]) == 4
    assert json.loads((tmp_path / "two-cells" / "summary.json").read_text())["ranks"] == 3


def test_second_order_cells_stay_curved(tmp_path):
    made_up.result(made_up.curved_triangles()).save(tmp_path)
    vtu = read_vtu(tmp_path / "solution.vtu")
    assert set(vtu["types"]) == {22}
    assert vtu["points"][:, 1].min() == pytest.approx(-0.1)


def test_summary_is_strict_json(tmp_path):
    history = [Step(np.inf, np.nan, np.float64(2), np.int64(1), 0, (3, 4), 0.1, np.False_)]
    diverged = made_up.result(made_up.box("triangle"), objective=np.nan, history=history)
    diverged.save(tmp_path, parameters={"alpha": np.float32(0.5), "file": Path("a")})
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["format_version"] == 1
    assert summary["objective"] is None
    assert summary["inner_iterations"] == [3, 4]
    assert summary["parameters"] == {"alpha": 0.5, "file": "a"}
    assert summary["history"][0]["accepted"] is False
    assert {"ocp_saddle", "dolfinx", "petsc"} <= set(summary["versions"])


def test_own_files_are_replaced(tmp_path, result):
    result.save(tmp_path, parameters={"run": 1})
    result.save(tmp_path, parameters={"run": 2})
    assert json.loads((tmp_path / "summary.json").read_text())["parameters"] == {"run": 2}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["solution.vtu", "summary.json"]


@pytest.mark.parametrize("name", ["solution.vtu", "summary.json"])
def test_users_files_are_kept(tmp_path, result, name):
    (tmp_path / name).write_text("my notes on ocp-saddle")
    with pytest.raises(InputError, match=f"{name} exists and was not written by ocp-saddle"):
        result.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["my notes on ocp-saddle"]


@pytest.mark.parametrize("shape", made_up.SHAPES)
def test_image_holds_the_field(shape):
    check_image(shape)


@pytest.mark.parametrize("shape", made_up.SHAPES)
def test_boundary_control_is_found(shape):
    check_boundary(shape)


@pytest.mark.parametrize("shape", ["quadrilateral", "tetrahedron"])
def test_picture_shows_active_set_and_boundary_control(tmp_path, shape):
    made_up.result(made_up.box(shape), control_formula=on_top).plot(tmp_path / "picture.png")
    state, control, _ = np.array_split(imread(tmp_path / "picture.png")[..., :3], 3, axis=1)
    assert (np.abs(state - [0.89, 0, 0.17]).max(axis=2) < 0.05).sum() > 100  # the red outline
    beside_colour_bar = control[:, : control.shape[1] * 2 // 3] if "tet" in shape else control
    assert (np.ptp(beside_colour_bar, axis=2) > 0.2).sum() > 500


def test_diverged_result_can_be_drawn(tmp_path):
    mesh = made_up.box("triangle")
    made_up.result(mesh, "P1", "DG0", lambda x: np.nan * x[0], history=[]).plot(tmp_path / "a.svg")
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_unknown_image_format_is_refused(tmp_path, result):
    with pytest.raises(InputError, match="'doc' is not supported"):
        result.plot(tmp_path / "picture.doc")
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    made_up.run_or_abort(on_several_ranks, Path(sys.argv[1]))

"""What the picture says: active sets, bounds, the boundary unrolled, parameters and barrier."""

import made_up
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from mesh_files import write
from mpi4py import MPI

from ocp_saddle._base.records import Step
from ocp_saddle._io.plot import views
from ocp_saddle._io.plot.figure import draw
from ocp_saddle._io.plot.panels.style import COLOURS
from ocp_saddle._io.plot.panels.unrolling import unroll
from ocp_saddle.geometry import read_mesh, unit_interval, unit_square

FRAME = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 3, 3}; Rectangle(2) = {1, 1, 0, 1, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Curve("hole") = Curve In BoundingBox{0.9, 0.9, -1, 2.1, 2.1, 1};
"""


def figure_of(result, **parameters):
    return draw(result, views(result), parameters)


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title().startswith(title))
    return axes


def key(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def names(axes):
    (top,) = axes.child_axes
    return {t.get_text(): x for t, x in zip(top.get_xticklabels(), top.get_xticks(), strict=True)}


def bounds(mesh, lower, upper):
    space = made_up.space(mesh, "P1")
    return made_up.field(space, lower), made_up.field(space, upper)


def on_square(x):
    return (np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9) * made_up.linear(x)


def boundary_result():
    mesh = unit_square(1 / 4).mesh
    limits = bounds(mesh, lambda x: 1 + 0 * x[0], lambda x: 4 + x[0])
    return made_up.result(mesh, control_formula=on_square, control_bounds=limits)


def check_arc_length():
    _, control = views(boundary_result())
    assert control.bounds == {-1: (1, 1), 1: (4, 5)}
    if MPI.COMM_WORLD.rank == 0:
        curve = unroll(control.samples)
        s = curve.positions
        np.testing.assert_allclose(s[:, 1], np.arange(1, 17) / 4)
        for column, at_corners in ((0, [1, 2, 4, 3, 1]), (3, [4, 5, 5, 4, 4])):
            exact = np.interp(s, range(5), at_corners)
            np.testing.assert_allclose(curve.values[..., column], exact)
        sides = [control.samples.names[label] for label in curve.labels]
        assert sides == np.repeat(["bottom", "right", "top", "left"], 4).tolist()


def test_a_boundary_control_is_unrolled_alike_on_any_ranks(mpirun):
    check_arc_length()
    run = mpirun(3, __file__)
    assert run.returncode == 0, run.stderr


def test_a_boundary_control_has_its_bounds_and_groups():
    axes = panel(figure_of(boundary_result()), "control, on the boundary")
    assert names(axes) == pytest.approx({"bottom": 0.5, "right": 1.5, "top": 2.5, "left": 3.5})
    assert key(axes) == ["lower bound 1", "upper bound 4 to 5", "lower bound active"]
    assert axes.get_xlabel() == "arc length from (0, 0), anticlockwise"
    shaded = [path.vertices[:, 0] for path in axes.collections[0].get_paths()]
    np.testing.assert_allclose([(x.min(), x.max()) for x in shaded], [(0, 0.375), (2.625, 4)])


@pytest.mark.parametrize(("side", "along"), [(1, 0), (0, 1)], ids=["top", "right"])
def test_a_control_on_one_side_runs_along_its_coordinate(side, along):
    def formula(x):
        return (x[side] > 1 - 1e-9) * (1 + x[along])

    result = made_up.result(unit_square(1 / 4).mesh, control_formula=formula)
    axes = panel(figure_of(result), "control, on the boundary")
    assert axes.get_xlabel() == "xy"[along]
    positions, values = axes.lines[0].get_xydata()[1:].T
    np.testing.assert_allclose(positions[[0, -1]], [0, 1], atol=1e-12)
    np.testing.assert_allclose(values, 1 + positions)


def test_a_hole_follows_the_outer_boundary(tmp_path):
    mesh = read_mesh(write(tmp_path / "frame.geo", FRAME)).mesh
    result = made_up.result(
        mesh, control_formula=lambda x: np.abs(x[:2] - 1.5).max(axis=0) < 0.5 + 1e-9
    )
    axes = panel(figure_of(result), "control, on the boundary")
    assert names(axes) == pytest.approx({"hole": 14})
    assert axes.get_xlim() == pytest.approx((12, 16), abs=0.1)


def test_a_control_at_the_ends_of_an_interval():
    mesh = unit_interval(1 / 4).mesh
    result = made_up.result(mesh, control_formula=lambda x: (abs(x[0] - 0.5) > 0.4) * (2 + x[0]))
    figure = figure_of(result)
    axes = panel(figure, "control, on the boundary")
    assert names(axes) == pytest.approx({"left": 0, "right": 1}, abs=1e-14)
    y = axes.lines[0].get_ydata()
    np.testing.assert_allclose(y[np.isfinite(y)], [2, 2, 3, 3])
    x, y = panel(figure, "state").lines[0].get_xydata().T
    np.testing.assert_allclose(y, 1 + x)


def test_only_the_active_side_is_hatched():
    figure = figure_of(made_up.result(made_up.box("triangle", 16)))
    for title, sign, inside in (("state", 1, np.s_[180:270]), ("control", -1, np.s_[:90])):
        pixels = np.asarray(panel(figure, title).images[0].get_array())[..., :3]
        striped = (pixels == to_rgb(COLOURS[sign])).all(axis=2)
        assert striped[inside, inside].mean() == pytest.approx(1 / 9)
        assert not striped[:, 380:].any()


def test_colour_bars_mark_near_bounds_and_name_far_ones():
    mesh = made_up.box("triangle")
    result = made_up.result(
        mesh,
        state_bounds=bounds(mesh, lambda x: np.full_like(x[0], -np.inf), lambda x: 4.5 + 0 * x[0]),
        control_bounds=bounds(mesh, lambda x: -50 + 0 * x[0], lambda x: 2 + 98 * x[0]),
    )
    figure = figure_of(result)
    state, control = (axes for axes in figure.axes if axes.get_label() == "<colorbar>")
    assert [text.get_text() for text in state.texts] == ["≤ 4.5"]
    assert [list(line.get_ydata()) for line in state.lines] == [[4.5]]
    assert [text.get_text() for text in control.texts] == ["≥ -50", "≤ 2 to 100"]
    assert control.get_ylim() == pytest.approx((1, 4), abs=0.01)
    figure.draw_without_rendering()
    assert panel(figure, "control").get_position().width > 0.2


@pytest.mark.parametrize("parameters", [0, 1, 8])
def test_labels_keep_clear_of_the_edges(parameters):
    mesh = unit_square(1 / 4).mesh
    history = [Step(1, 0.1**i, 0, 0, 0, (200,), 0, True, barrier=True) for i in range(15)]
    limits = bounds(mesh, lambda x: 0 * x[0], lambda x: 9 + 0 * x[0])
    result = made_up.result(mesh, control_bounds=limits, history=history)
    figure = figure_of(result, **dict.fromkeys("abcdefgh"[:parameters], "x" * 20))
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert 0.05 < drawn.x0 < drawn.x1 < figure.get_figwidth() - 0.05  # inches


def test_parameters_and_the_switch_to_the_barrier():
    history = [Step(1, 0.1**i, 0, 0, 0, (5,), 0, True, barrier=i in (3, 4)) for i in range(1, 6)]
    result = made_up.result(made_up.box("triangle"), history=history)
    figure = figure_of(result, alpha=np.float64(1e-6), n=3, label="$a_$")
    assert figure.texts[0].get_text().splitlines()[0] == r"alpha = 1e-06, n = 3, label = \$a_\$"
    axes = panel(figure, "convergence")
    assert key(axes) == ["switch to the barrier"]
    assert list(axes.lines[-1].get_xdata()) == [2.5, 2.5]


if __name__ == "__main__":
    made_up.run_or_abort(check_arc_length)

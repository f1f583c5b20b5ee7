"""Pictures of systems, of several controls and of time, and the animation."""

import sys
from dataclasses import replace
from pathlib import Path

import made_up
import numpy as np
import pytest
from made_up_systems import Part, result
from matplotlib.colors import to_rgb
from matplotlib.transforms import Bbox
from mpi4py import MPI
from PIL import Image

from ocp_saddle import InputError
from ocp_saddle._io.plot import snapshot_steps, views
from ocp_saddle._io.plot.figure import draw
from ocp_saddle._io.plot.panels.style import ZERO
from ocp_saddle._io.plot.panels.unrolling import unroll
from ocp_saddle.geometry import unit_interval, unit_square

TIMES = np.linspace(0, 2, 9)
PIXELS = 60


def swirl(x, t):
    return [(1 + t) * (0.5 - x[1]), x[0] - 0.5]


def on_bottom(x, t):
    return [(x[1] < 1e-9) * (1 + x[0] + t), (x[1] < 1e-9) * -1.0]


def flow(times=None, **changes):
    fields = [
        Part("velocity", swirl, 2, "velocity"),
        Part("pressure", lambda x, t: [x[0] - t], 1, "pressure"),
    ]
    controls = [
        Part("inflow", on_bottom),
        Part("pumps", lambda x, t: [3 * t, 7, 1], None, bounds=(0, 5)),
        Part("drag", lambda x, t: [(x[0] > 0.5) * 2.0], 0, steady=True, sparse=True),
    ]
    return result(unit_square(1 / 4).mesh, fields, controls, times, **changes)


def figure_of(made):
    steps = snapshot_steps(made)
    return draw(made, views(made, steps, PIXELS), {}, steps)


def titled(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def assert_apart(figure, panels):
    boxes = [axes.get_tightbbox(figure.canvas.get_renderer()) for axes in panels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert (Bbox.union([figure.bbox, *boxes]).extents == figure.bbox.extents).all()


def check_samples():
    velocity, pressure, inflow, pumps, drag = views(flow(TIMES), [0, 4], PIXELS)
    np.testing.assert_allclose(velocity.extremes[:, 0, 0], np.outer(1 + TIMES, [-0.5, 0.5]))
    # Neither the first guess nor the zeros off the boundary count.
    assert np.isnan(inflow.extremes[0]).all()
    np.testing.assert_allclose(inflow.extremes[1:, 0, 0], np.add.outer(TIMES[1:], [1, 2]))
    assert pumps.bounds == {-1: (0, 0), 1: (5, 5)}
    assert not drag.varies
    if MPI.COMM_WORLD.rank == 0:
        x = np.meshgrid(velocity.samples.x, velocity.samples.y)
        for image, t in zip(velocity.frames, (0, 1), strict=True):
            np.testing.assert_allclose(image.field, swirl(x, t), atol=1e-12)
        np.testing.assert_allclose(pressure.frames[0].field, x[0] - TIMES[1], atol=1e-12)
        curve = unroll(inflow.samples)
        np.testing.assert_allclose(curve.positions[:, 1], [0.25, 0.5, 0.75, 1])
        np.testing.assert_allclose(curve.values[:, :, 0], 2 + curve.positions)
        np.testing.assert_allclose(curve.values[:, :, 4], -1)


def on_several_ranks(folder):
    check_samples()
    mesh = made_up.box("triangle", 1)  # leaves a rank without cells
    heat, flux = Part("u", lambda x, t: [t * x[0]], 2), Part("f", lambda x, t: [x[1] < 1e-9], 2)
    made = result(mesh, [heat], flux, TIMES[:2])
    made.animate(folder / "film.gif")
    with pytest.raises(InputError, match="cannot write"):
        made.animate(folder / "film.gif" / "below.gif")


def test_all_fields_are_sampled_alike_on_any_ranks(tmp_path, mpirun):
    check_samples()
    run = mpirun(3, __file__, tmp_path)
    assert run.returncode == 0, run.stderr
    with Image.open(tmp_path / "film.gif") as film:
        assert film.n_frames == 2


def test_each_field_and_control_has_its_panel():
    prices = {"constraint_values": np.array([0.4]), "constraint_multipliers": np.array([-2.0])}
    figure = figure_of(flow(sensors=[[0.2, 0.7]], **prices))
    panels = titled(figure)
    names = ["velocity", "pressure", "inflow, on the boundary", "drag", "pumps", "convergence"]
    assert list(panels) == names
    assert_apart(figure, panels.values())
    assert figure.texts[0].get_text().endswith("constraint: 0.4 at the price -2")
    assert panels["velocity"].lines[-1].get_xydata().tolist() == [[0.2, 0.7]]
    for line in panels["velocity"].collections[0].get_segments():  # streamlines are circles
        assert np.ptp(np.linalg.norm(line - 0.5, axis=1)) < 0.01
    bars = panels["pumps"].patches
    assert [(b.get_height(), bool(b.get_hatch())) for b in bars] == [(0, 0), (5, 1), (1, 0)]
    grey = (np.asarray(panels["drag"].images[0].get_array())[..., :3] == to_rgb(ZERO)).all(axis=2)
    assert grey[:, :225].all() and not grey[:, 225:].any()


def test_a_solid_moves_by_the_stated_magnification():
    stretch = [Part("u", lambda x, t: [1e-3 * x[0], 0], 2, "displacement")]
    panels = titled(figure_of(result(made_up.box("triangle"), stretch, Part("f", on_bottom))))
    corners = panels["u, magnified 100 times"].collections[0].get_coordinates()
    np.testing.assert_allclose(corners.max(axis=(0, 1)), [1.1, 1], atol=1e-6)


def test_a_body_shows_the_sides_that_face_the_eye():
    lift = [Part("u", lambda x, t: [0, 0, 0.5 * x[2]], 1, "displacement")]
    load = Part("f", lambda x, t: [0, 0, x[2] > 0.99])
    panels = titled(figure_of(result(made_up.box("tetrahedron", 2), lift, load)))
    faces, at_rest = panels["u, to scale"].collections
    assert (len(faces.get_paths()), len(at_rest.get_paths())) == (3 * 8, 9 * 2)
    top = max(path.vertices[:, 1].max() for path in faces.get_paths())
    top_at_rest = max(path.vertices[:, 1].max() for path in at_rest.get_paths())
    assert top - top_at_rest == pytest.approx(0.5 * np.cos(np.radians(24)))
    arrows = panels["f, on the boundary"].collections[-1]
    assert (arrows.U == 0).all() and (arrows.V > 0).all()


def test_snapshots_share_a_scale_beside_the_extremes():
    heat = [Part("u", lambda x, t: [t * x[0]], bounds=(-np.inf, 1.25))]
    made = result(unit_interval(1 / 4).mesh, heat, Part("q", lambda x, t: [-t], None), TIMES)
    figure = figure_of(made)
    panels = titled(figure)
    snapshots = [panels[f"t = {t}"] for t in (0.5, 1, 1.5, 2)]
    assert [np.nanmax(axes.lines[0].get_ydata()) for axes in snapshots] == [0.5, 1, 1.25, 1.25]
    assert len({axes.get_ylim() for axes in snapshots}) == 1
    history = panels["u, least and greatest"]
    np.testing.assert_allclose(history.lines[0].get_ydata(), TIMES.clip(max=1.25))
    active = history.collections[-1].get_paths()[0].vertices[:, 0]
    assert (active.min(), active.max()) == (1.25, 2)
    np.testing.assert_allclose(panels["q"].lines[0].get_ydata()[1:], -TIMES[1:])
    assert_apart(figure, [panels["u"], history, panels["q"], panels["convergence"]])


def test_a_film_keeps_its_colour_scale_and_bounds_its_frames(tmp_path):
    times, mesh = np.linspace(0, 1, 81), made_up.box("triangle", 1)
    heater = Part("q", lambda x, t: [1], None, steady=True)
    result(mesh, [Part("u", lambda x, t: [t])], heater, times).animate(tmp_path / "a.GIF")
    with Image.open(tmp_path / "a.GIF") as film:
        assert film.n_frames == 51
        for frame, viridis in ((0, (68, 1, 84)), (25, (33, 145, 140)), (50, (253, 231, 37))):
            film.seek(frame)
            picture = film.convert("RGB")
            middle = picture.getpixel((film.width // 2, film.height // 2))
            np.testing.assert_allclose(middle, viridis, atol=8)
            assert picture.getpixel((0, 0)) == (255, 255, 255)


def test_a_diverged_system_can_be_drawn(tmp_path):
    nan = [Part(kind, lambda x, t: [np.nan] * 2, 2, kind) for kind in ("velocity", "displacement")]
    power = Part("q", lambda x, t: [np.nan], None, steady=True)
    result(made_up.box("triangle", 1), nan, power, TIMES[:2]).plot(tmp_path / "a.svg")
    assert "displacement, to scale" in (tmp_path / "a.svg").read_text()


def test_what_cannot_be_animated_is_refused(tmp_path):
    made = flow(TIMES)
    with pytest.raises(InputError, match=r"end its name with \.gif"):
        made.animate(tmp_path / "film.mp4")
    with pytest.raises(InputError, match="steady"):
        replace(made, times=None).animate(tmp_path / "film.gif")
    assert not list(tmp_path.iterdir())


if __name__ == "__main__":
    made_up.run_or_abort(on_several_ranks, Path(sys.argv[1]))

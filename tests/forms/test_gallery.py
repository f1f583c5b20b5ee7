"""The gallery's problems at a small size. Those that have a demo are solved in test_demos.py."""

import re

import numpy as np
import pytest
from dolfinx import fem
from manual import ROOT
from scipy.special import exp1
from ufl import dot, dx, grad

from ocp_saddle._discrete.compat.jit import compile_form
from ocp_saddle.forms import actuators, channel, heat_sink, heaters, pumping_test, tomography, wells
from ocp_saddle.geometry import unit_disc, unit_square

PAGE = (ROOT / "docs" / "gallery.md").read_text()
NAMES = re.findall(r"\]\(\.\./forms/(\w+)\.py\)", PAGE)


def integral(form):
    return fem.assemble_scalar(compile_form(form))


def nodes(function):
    return function.function_space.tabulate_dof_coordinates()[:, :2]


def near(function, point, radius):
    return function.x.array[np.linalg.norm(nodes(function) - point, axis=1) < radius]


def assert_optimum(result, direct):
    """`direct` is the objective from preconditioner="direct"."""
    assert result.objective == pytest.approx(direct, rel=1e-8)


def assert_uses_all_volume(result, volume):
    density = result.control
    assert integral(density * dx) == pytest.approx(volume, rel=1e-8)
    assert result.constraint_values == pytest.approx([volume], rel=1e-8)
    assert result.constraint_multipliers[0] > 0
    assert (density.x.array.min(), density.x.array.max()) == (0, 1)


def test_each_problem_has_a_short_script_a_command_a_picture_and_a_test():
    assert len(set(NAMES)) == 14
    for name in NAMES:
        assert len((ROOT / "forms" / f"{name}.py").read_text().splitlines()) <= 40, name
        assert f"`ocp-saddle solve {name.replace('_', '-')}`" in PAGE
        assert f"(images/gallery/{name}.png)" in PAGE
        assert f"test_{name}" in globals() or (ROOT / "demos" / f"{name}.py").exists(), name


def test_wells():
    result = wells.build(unit_square(1 / 16)).solve()
    assert_optimum(result, 117.0365059)
    m = result.control
    assert np.linalg.norm(nodes(m)[m.x.array.argmin()] - (0.55, 0.6)) < 0.1
    assert np.log(1 / 5) < near(m, (0.55, 0.6), 0.1).mean() < np.log(1 / 2)


def test_pumping_test():
    result = pumping_test.build(unit_disc(1 / 16)).solve()
    assert 25 < 2 * result.objective < 60  # chi^2, with 40 degrees of freedom
    covariance = result.posterior().covariance
    errors = [control.value for control in result.control] - np.log([1000, 1e-3])
    assert np.all(errors**2 < 9 * np.diag(covariance))
    # Against the derivatives of Theis's solution by log T and log S.
    squares = np.sum(pumping_test.BORES**2, axis=1)
    w = (squares / (4 * pumping_test.LOGGED[:, None])).ravel()
    slopes = np.c_[np.exp(-w) - exp1(w), -np.exp(-w)] / (2 * np.pi * 0.005)
    np.testing.assert_allclose(covariance, np.linalg.inv(slopes.T @ slopes), rtol=0.1)


def test_tomography():
    result = tomography.build(unit_disc(1 / 8)).solve()
    assert result.status == "optimal"
    # Without the elimination of the 16 levels, this takes over twice as many steps.
    assert result.outer_iterations <= 25
    assert 2 * result.term_values[0] < 16 * 36  # chi^2 of the true conductivity, in the mean
    m = result.control
    assert near(m, (0.4, 0.3), 0.2).mean() > 0.5 > 0.1 > abs(near(m, (-0.5, 0.5), 0.3).mean())
    assert near(m, (-0.3, -0.4), 0.2).mean() < -0.5


def test_actuators():
    result = actuators.build(unit_square(1 / 16)).solve()
    assert_optimum(result, 0.023939017759)
    # The source acts where the adjoint outweighs the L1 cost.
    f, adjoint = result.control.x.array, np.abs(result.adjoint.x.array)
    assert (f == 0).mean() > 0.7
    assert adjoint[f == 0].mean() < 2e-3 < adjoint[f != 0].mean()
    assert (f.min(), f.max()) == (-60, 60)


def test_heaters():
    result = heaters.build(unit_square(1 / 16)).solve()
    assert_optimum(result, 0.00091725262512)
    power, film = (control.value for control in result.control)
    assert list(power[:2]) == [0.5, 0.5]
    # The fan removes what the heaters give, but for their tails beyond the plate.
    x, T = nodes(result.state)[:, 0], result.state.x.array
    assert film * T[x > 0.999].mean() == pytest.approx(power.sum(), rel=0.02)


def test_heat_sink():
    """There are many local minima, so no one objective is right."""
    result = heat_sink.build(unit_square(1 / 12)).solve()
    assert_uses_all_volume(result, 0.4)
    T, a = result.state, result.control
    mean = integral(T * dx)
    assert integral((0.01 + 0.99 * a**3) * dot(grad(T), grad(T)) * dx) == pytest.approx(mean)
    all_metal = 0.14058  # by the Fourier series for a square's torsion
    evenly_spread = all_metal / (0.01 + 0.99 * 0.4**3)
    assert all_metal < mean < evenly_spread / 3


def test_channel():
    result = channel.build(unit_square(1 / 8)).solve()
    assert_optimum(result, 9.5898911972)
    assert_uses_all_volume(result, 0.3)
    assert near(result.control, (0.375, 0.625), 0.01) == 1  # halfway from inlet to outlet
    assert not near(result.control, (1, 0), 0.5).any()

"""Fields that no Dirichlet condition holds: each has its own null space."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dense_reference import rerun_on_two_ranks
from problems import square

import ocp_saddle as ocp
from ocp_saddle._discrete.forms.statement import Statement
from ocp_saddle._discrete.model.model import Model

METHODS = ["auto", "homotopy"]


def currents(level=1.0, leak=0.0, loss=0.0):
    """Two potentials, x and y over the conductivity, with data at levels that differ.

    The first asks for a conductivity of 2 and the second for 1, so 1 / 0.75 is best. Each is then
    off by a quarter of its slope, and J is 2 (1/4)^2 / 12.
    """
    domain = square(4)
    w, k = ocp.function(domain, ["a", "b"]), ocp.constant(domain, 3.0)
    x, n, dx = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh), domain.dx(degree=2)
    level, leak, loss = (ocp.constant(domain, number) for number in (level, leak, loss))
    (a, b), tests = ufl.split(w), ufl.TestFunctions(w.function_space)
    F = sum(
        (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + (loss * u - leak) * v) * dx - n[i] * v * ufl.ds
        for i, (u, v) in enumerate(zip((a, b), tests, strict=True))
    )
    J = ((a - x[0] / 2 - level) ** 2 + (b - x[1] + 2 * level) ** 2) * dx
    return {"objective": J, "pde": F, "state": w, "control": k}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [1.0, 300.0])
def test_the_misfit_sets_the_level_of_each_field(level, method):
    result = ocp.ControlProblem(**currents(level)).solve(method=method)
    assert result.objective == pytest.approx(1 / 96, rel=1e-8)
    assert float(result.control.value) == pytest.approx(4 / 3, rel=1e-7)
    assert np.abs(result.adjoint.x.array).max() < 1


def test_a_net_source_that_nothing_can_balance_is_an_error():
    with pytest.raises(ocp.InfeasibleError):
        ocp.ControlProblem(**currents(leak=1e-3)).solve()


@pytest.mark.parametrize(("loss", "floats"), [(0.0, 2), (1e-6, 0)])
def test_the_model_knows_which_fields_float_and_can_pin_them(loss, floats):
    unset = dict.fromkeys(
        ["bcs", "control_bounds", "state_bounds", "constraints", "time", "initial"]
    )
    statement = Statement(**currents(loss=loss), **unset)
    with Model(statement) as model:
        assert len(model.structure.floating) == floats
    with Model(statement, pin_floating=True) as model:
        assert (model.structure.floating, len(model.structure.levels)) == ([], floats)


@pytest.mark.parametrize("method", METHODS)
def test_a_field_floats_at_every_step(method):
    """The potential is current * x at each step, and the data are t x + t^2."""
    domain = square(4)
    u, current = ocp.function(domain, "u"), ocp.constant(domain, 0.0)
    time, v = ocp.Time(domain, end=1.0, steps=4), ufl.TestFunction(u.function_space)
    x, n, dx = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh), domain.dx(degree=2)
    result = ocp.ControlProblem(
        objective=((u - time.t * x[0] - time.t**2) ** 2 + current**2 / 12) * dx,
        pde=ufl.dot(ufl.grad(u), ufl.grad(v)) * dx - current * n[0] * v * ufl.ds,
        state=u,
        control=current,
        time=time,
        initial=0.0,
    ).solve(method=method)
    times = result.times[1:]
    found = [float(result.at(n).control.value) for n in range(1, 5)]
    assert found == pytest.approx(times / 2, rel=1e-7)
    assert result.objective == pytest.approx(np.mean(times**2) / 24, rel=1e-8)


def elasticity(domain):
    u = ocp.function(domain, "u", vector=True)
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=2)
    strain, test = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    return u, v, (2 * ufl.inner(strain, test) + ufl.div(u) * ufl.div(v)) * dx


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sees_position", [0.0, 1.0])
def test_a_solid_is_free_to_slide_and_to_turn(sees_position, method):
    """A pull of 4 + p all round gives the strain 1 + p / 4. The target is a strain of 3, so p = 4,
    at any position and angle."""
    domain = square(4)
    (u, v, stiffness), pull = elasticity(domain), ocp.constant(domain, 0.0)
    x, n, dx = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh), domain.dx(degree=2)
    rest = u - 2 * x - ufl.as_vector([5 - x[1], 7 + x[0]])
    J = (ufl.div(u) - 6) ** 2 + pull**2 / 4 + ocp.constant(domain, sees_position) * rest**2
    problem = ocp.ControlProblem(
        objective=J * dx, pde=stiffness - (4 + pull) * ufl.dot(n, v) * ufl.ds, state=u, control=pull
    )
    for _ in range(2):  # the second solve starts where the load is carried already
        result = problem.solve(method=method)
        assert (result.objective, float(pull.value)) == pytest.approx((8, 4), rel=1e-7)
    centre = result.sample(u, [(0.5, 0.5)])[0]
    assert centre == pytest.approx([5.5, 8.5] if sees_position else [0, 0], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_solid_slides_along_a_wall_that_a_control_moves(method):
    domain = ocp.geometry.unit_square(1 / 4)
    (u, _, stiffness), g = elasticity(domain), ocp.function(domain, "g")
    dx, ds = domain.dx(degree=2), domain.ds("left", degree=2)
    result = ocp.ControlProblem(
        objective=((u[0] - 1) ** 2 + (u[1] - 3) ** 2) * dx + 1e3 * g.dx(1) ** 2 * ds,
        pde=stiffness,
        state=u,
        control=g,
        bcs=[ocp.dirichlet(u.sub(0), g, domain, "left")],
    ).solve(method=method)
    assert result.sample(u, [(0.1, 0.9), (1, 0)]) == pytest.approx(np.array([[1, 3]] * 2))


def test_check_solves_an_insulated_pde_unless_it_has_a_net_source(capsys):
    domain = square(6)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, x, dx = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh), domain.dx
    problem = ocp.ControlProblem(
        objective=((u - x[0] ** 2) ** 2 + 1e-4 * f**2) * dx,
        pde=(ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx,
        state=u,
        control=f,
    )
    result = problem.solve()
    problem.check()
    assert f"Objective: {result.objective:.5g}"[:-1] in (text := capsys.readouterr().out)
    assert "PDE: solved" in text
    f.x.array[:] += 1e-3
    problem.check()
    assert "NO solution" in capsys.readouterr().out


def test_rerun_on_two_ranks(mpirun):
    chosen = (
        "slides_along_a_wall_that_a_control_moves[homotopy]",
        "is_free_to_slide_and_to_turn[1.0-auto]",
    )
    others = Path(__file__).parents[1] / "homotopy" / "test_rescaled_fits.py"
    rerun_on_two_ranks(
        mpirun,
        *(f"{__file__}::test_a_solid_{name}" for name in chosen),
        f"{others}::test_each_constant_and_each_constraint_may_be_rescaled[3-homotopy]",
    )

"""Simulations against closed forms and against loops written here, on any number of ranks."""

import json
from functools import cache

import numpy as np
import pytest
import ufl
from dense_reference import COMM, gathered, rerun_on_two_ranks
from problems import poisson, square
from ufl import div, dot, grad, inner, sym

import ocp_saddle as ocp
from ocp_saddle._discrete.forms.assembly import Assembler
from ocp_saddle._plan import limits

POINTS = np.array([(0.13, 0.21), (0.5, 0.5), (0.93, 0.4), (1.0, 1.0)])
X, Y = POINTS.T


@pytest.fixture(params=["factors", "multigrid"])
def either_solver(request, monkeypatch):
    if request.param == "multigrid":
        monkeypatch.setitem(limits._CHEAP, 2, 0)
        monkeypatch.setitem(limits._FACTORISED_SYSTEM, 2, 0)


@cache
def scalar():
    """-div((1 + slope u) grad u) + cubic u^3 - heat exp(u) = source + tilt (x - 1/2)."""
    domain = square(6)
    u = ocp.function(domain, "u", 2)
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    c = {name: ocp.constant(domain, 0.0) for name in ("slope", "cubic", "heat", "source", "tilt")}
    rest = c["cubic"] * u**3 - c["heat"] * ufl.exp(u) - c["source"] - c["tilt"] * (x[0] - 0.5)
    pde = ((1 + c["slope"] * u) * dot(grad(u), grad(v)) + rest * v) * domain.dx(degree=4)

    def simulate(walls=None, guess=0.0, **values):
        for name, constant in c.items():
            constant.value = values.get(name, 0.0)
        u.x.array[:] = guess
        return ocp.simulate(pde, u, [] if walls is None else [ocp.dirichlet(u, walls, domain)])

    return u, simulate


def test_nonlinear_diffusion(either_solver):
    u, simulate = scalar()
    found = simulate(lambda x: 3 * x[0], slope=5.0, source=-45.0)
    assert found.sample(u, POINTS) == pytest.approx(3 * X, abs=1e-9)
    assert np.array_equal(u.x.array, found.state.x.array)
    assert found.times is None


def test_a_state_of_zero_is_found_from_any_guess(either_solver):
    u, simulate = scalar()
    assert simulate(0.0, guess=1.0).sample(u, POINTS) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("guess", [0.0, 0.1, 1.0, 1e5])
def test_a_radiating_body_is_found_from_a_cold_first_guess(guess):
    domain, sigma = square(6), 5.67e-8
    u = ocp.function(domain, "u")
    v, u.x.array[:] = ufl.TestFunction(u.function_space), guess
    ocp.simulate((dot(grad(u), grad(v)) + (sigma * u**4 - 1e3) * v) * domain.dx, u)
    assert u.x.array == pytest.approx((1e3 / sigma) ** 0.25, rel=1e-9)


def test_a_floating_field_gets_mean_zero(either_solver):
    u, simulate = scalar()
    exact = (X - 0.5) / 8 - (X - 0.5) ** 3 / 6
    assert simulate(guess=3.0, tilt=1.0).sample(u, POINTS) == pytest.approx(exact, abs=1e-4)


def test_a_reaction_that_vanishes_at_the_first_guess_fixes_the_level():
    u, simulate = scalar()
    assert simulate(cubic=1.0, source=8.0).sample(u, POINTS) == pytest.approx(2.0, rel=1e-9)


@pytest.mark.parametrize(
    ("values", "error", "cause"),
    [
        ({"source": 1e-4, "tilt": 1.0}, ocp.Error, "sources must cancel"),
        (
            {"walls": 0.0, "heat": 7.5},
            ocp.Error,
            "no solution of the PDE",
        ),  # Bratu's fold is at 6.8
        ({"walls": 0.0, "source": np.nan}, ocp.InputError, "NaN or infinity in the PDE"),
    ],
)
def test_a_failure_is_named_and_leaves_the_state_alone(values, error, cause):
    u, simulate = scalar()
    with pytest.raises(error, match=cause):
        simulate(guess=0.25, **values)
    assert np.all(gathered(u.x.array) == 0.25)


def test_an_enclosed_flow_with_a_field_in_small_units(either_solver):
    domain = square(4)
    w = ocp.function(domain, ["u", "p", "c"], degree=[2, 1, 1], vector=[True, False, False])
    (u, p, c), (v, q, z) = ufl.split(w), ufl.TestFunctions(w.function_space)
    flow = inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
    pde = (flow + ((1e12 * c) ** 3 + 1e12 * c - 10) * z) * domain.dx(degree=4)
    walls = ocp.dirichlet(w.sub(0), (lambda x: x[1] * (1 - x[1]), 0.0), domain)
    found = ocp.simulate(pde, w, [walls])
    exact = np.c_[Y * (1 - Y), 0 * X, 1 - 2 * X, 2 + 0 * X]
    assert found.sample([u[0], u[1], p, 1e12 * c], POINTS) == pytest.approx(exact, abs=1e-8)


def test_a_solid_that_nothing_holds(either_solver):
    domain = square(4)
    u, n = ocp.function(domain, "u", vector=True), ufl.FacetNormal(domain.mesh)
    v = ufl.TestFunction(u.function_space)
    found = ocp.simulate(inner(sym(grad(u)), sym(grad(v))) * domain.dx - dot(n, v) * domain.ds, u)
    assert found.sample(u, POINTS) == pytest.approx(POINTS - 0.5, abs=1e-8)


@cache
def growth():
    """du/dt = Laplace u + rate t u^2 + source, which stays flat."""
    domain = square(3)
    time, u = ocp.Time(domain, grid=np.linspace(0, 1, 9) ** 2), ocp.function(domain, "u")
    v, rate, source = ufl.TestFunction(u.function_space), *(ocp.constant(domain, 0.0) for _ in "ab")
    rest = time.derivative(u) - rate * time.t * u**2 - source
    return domain, time, u, rate, source, (dot(grad(u), grad(v)) + rest * v) * domain.dx


def by_hand(grid, rate, sources):
    """Each step's smaller root."""
    states = [1.0]
    for t, tau, source in zip(grid[1:], np.diff(grid), sources, strict=True):
        a, b = rate * t * tau, states[-1] + tau * source
        states.append(2 * b / (1 + np.sqrt(1 - 4 * a * b)))
    return np.array(states)


def test_marching(either_solver, capfd, monkeypatch):
    _, time, u, rate, source, pde = growth()
    rate.value, source.value, kept, keep = 0.5, 0.0, set(), Assembler.kept
    monkeypatch.setattr(Assembler, "kept", lambda *a: kept.add(a[1]) or keep(*a))
    found = ocp.simulate(pde, u, time=time, initial=1.0)
    exact = by_hand(time.grid, 0.5, np.zeros(8))
    values = found.sample([u * time.t, time.derivative(u)], POINTS)
    assert values.shape == (9, 4, 2)
    assert values[:, 0, 0] == pytest.approx(exact * found.times, rel=1e-9)
    assert values[1:, 1, 1] == pytest.approx(np.diff(exact) / np.diff(time.grid), rel=1e-6)
    assert gathered(found.at(3).state.x.array) == pytest.approx(exact[3], rel=1e-9)
    assert len(kept) <= 1
    assert capfd.readouterr() == ("", "")


def test_a_blow_up_names_its_step(capfd):
    _, time, u, rate, source, pde = growth()
    rate.value, source.value = 2.0, 0.0
    with np.errstate(invalid="ignore"):
        step = np.isnan(by_hand(time.grid, 2.0, np.zeros(8))).argmax()
    with pytest.raises(ocp.Error, match=rf"at step {step} of 8 \(t = {time.grid[step]:g}\)"):
        ocp.simulate(pde, u, time=time, initial=1.0, verbose=True)
    assert ("step 1 of 8" in capfd.readouterr().err) == (COMM.rank == 0)


def test_a_problem_is_simulated_at_its_present_controls(tmp_path):
    domain, time, u, rate, source, pde = growth()
    rate.value, source.value, tau = 0.5, -3.0, np.diff(time.grid)
    problem = ocp.ControlProblem(
        objective=[ocp.L1(source, 0.01), time.final(u**2 * domain.dx), source**2 * domain.dx],
        pde=pde,
        state=u,
        control=source,
        control_bounds=(-1.0, 1.0),
        constraints=[ocp.Constraint(u * domain.dx, upper=9.0)],
        time=time,
        initial=1.0,
    )
    before, found = u.x.array.copy(), problem.simulate()
    exact = by_hand(time.grid, 0.5, np.full(8, -3.0))
    assert found.term_values == pytest.approx([0.03, exact[-1] ** 2, 9.0], rel=1e-9)
    assert found.objective == pytest.approx(9.03 + exact[-1] ** 2, rel=1e-9)
    assert found.constraint_values == pytest.approx([tau @ exact[1:]], rel=1e-9)
    assert np.array_equal(u.x.array, before) and source.value == -3.0

    path = COMM.bcast(tmp_path) / "checkpoint.npz"
    result = problem.solve(checkpoint=path)
    sources = result.sample(source, POINTS)[1:, 0]
    exact = by_hand(time.grid, 0.5, sources)
    terms = [0.01 * tau @ np.abs(sources), exact[-1] ** 2, tau @ sources**2]
    assert np.ptp(sources) > 0.01
    assert result.term_values == pytest.approx(terms, rel=1e-7)
    assert problem.simulate().term_values == pytest.approx(terms, rel=1e-9)

    source.value = -3.0
    loaded = problem.load(path)
    assert (loaded.status, loaded.history) == ("optimal", [])
    assert loaded.objective == pytest.approx(result.objective, rel=1e-12)
    assert problem.solve().outer_iterations == 0

    rate.value = 0.25
    loaded = problem.load(path)
    assert not loaded.converged and "data differ" in loaded.message
    assert loaded.sample(u, POINTS) == pytest.approx(result.sample(u, POINTS), rel=1e-12)
    changed = by_hand(time.grid, 0.25, sources)
    assert problem.simulate().sample(u, POINTS)[:, 0] == pytest.approx(changed, rel=1e-9)


def test_a_checkpoint_of_another_mesh_is_refused(tmp_path):
    path = COMM.bcast(tmp_path) / "checkpoint.npz"
    poisson(square(4)).problem().solve(checkpoint=path)
    with pytest.raises(ocp.InputError, match=r"checkpoint\.npz.*another mesh"):
        poisson(square(5)).problem().load(path)


def test_files_and_pictures_hold_the_state_alone(tmp_path):
    folder, (_, time, u, rate, source, pde) = COMM.bcast(tmp_path), growth()
    rate.value, source.value = 0.5, 0.0
    steady = scalar()[1](0.0, source=1.0)
    marched = ocp.simulate(pde, u, time=time, initial=lambda x: x[0])
    for name, found in (("steady", steady), ("marched", marched)):
        found.save(folder / name)
        found.plot(folder / f"{name}.png")
        summary = json.loads((folder / name / "summary.json").read_text())
        assert (summary["status"], summary["objective"]) == ("simulated", None)
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    marched.animate(folder / "film.gif")
    assert (folder / "film.gif").read_bytes().startswith(b"GIF")
    fields = (folder / "steady" / "solution.vtu").read_bytes()
    assert b'Name="u"' in fields and b"adjoint" not in fields


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__, __file__.replace("simulate", "sample"))

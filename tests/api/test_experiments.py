"""Several experiments, against dense algebra on an interval. All run on two ranks too."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import ufl
from dense_reference import COMM, assert_close, rerun_on_two_ranks, tridiagonal

import ocp_saddle as ocp
from ocp_saddle._pde.solver import PdeSolver
from ocp_saddle.geometry import unit_interval

CELLS = 8
X = np.linspace(0, 1, CELLS + 1)
M = tridiagonal(CELLS + 1, 1, 4, 1) / (6 * CELLS)
A = tridiagonal(CELLS + 1, -1, 2, -1) * float(CELLS)
M[[0, -1], [0, -1]] /= 2
A[[0, -1], [0, -1]] /= 2
METHODS = pytest.mark.parametrize("method", ["homotopy", "reduced"])

# A rod in three experiments: conductivity, value at the left end, initial value, and target.
KAPPA, LEFT, START = np.array([[1.0, 0.3, 1.0], [0.0, 0.5, -0.2], [0.1, 0.5, -0.2]])
GRID, SENSORS, ALPHA = np.array([0.0, 0.1, 0.3, 0.4]), [3, 8], 0.01
TARGETS = np.sin(np.arange(1, 4)[:, None, None] * X + GRID[:, None])
READINGS = np.cos(np.arange(18.0)).reshape(3, 3, 2)


def rod(domain, in_time, extras=lambda rod: {}):
    runs, dx = ocp.Experiments(domain, 3), domain.dx
    time = ocp.Time(domain, grid=GRID) if in_time else None
    u, f, target = (ocp.function(domain, name) for name in ("u", "f", "target"))
    kappa, left, start = (runs.series(ocp.constant(domain, 0.0), x) for x in (KAPPA, LEFT, START))
    v, points = ufl.TestFunction(u.function_space), X[SENSORS]
    pde = (kappa * u.dx(0) * v.dx(0) - f * v) * dx
    frames = [[lambda x, y=y: np.interp(x[0], X, y) for y in own] for own in TARGETS]
    if in_time:
        runs.series(target, frames, time=time)
        terms = [ocp.PointMisfit(u, points, READINGS), time.final((u - target) ** 2 / 2 * dx)]
    else:
        runs.series(target, lambda i: frames[i][-1])
        terms = [ocp.PointMisfit(u, points, READINGS[:, -1]), (u - target) ** 2 / 2 * dx]
    parts = SimpleNamespace(u=u, f=f, dx=dx, runs=runs, time=time, target=target, kappa=kappa)
    parts.domain = domain
    parts.pde = {
        "pde": pde + time.derivative(u) * v * dx if in_time else pde,
        "state": u,
        "bcs": [ocp.dirichlet(u, left, domain, "left")],
        "time": time,
        "initial": start if in_time else None,
        "experiments": runs,
    }
    keywords = {"objective": [*terms, ALPHA / 2 * f**2 * dx], "control": f} | parts.pde
    parts.problem = ocp.ControlProblem(**keywords | extras(parts))
    return parts


def rod_states(f, in_time, start=START, left=None):
    """By experiment, step and node. `f` has a row for each step."""
    states = np.zeros((3, len(f), CELLS + 1))
    for i in range(3):
        u = start[i] + np.zeros(CELLS + 1)
        for n, rate in enumerate(1 / np.diff(GRID) if in_time else [0.0]):
            K, load = rate * M + KAPPA[i] * A, M @ (f[n] + rate * u)
            K[0], load[0] = np.eye(CELLS + 1)[0], LEFT[i] if left is None else left[n]
            states[i, n] = u = np.linalg.solve(K, load)
    return states


def rod_terms(f, in_time):
    u, tau = rod_states(f, in_time), np.diff(GRID) if in_time else np.ones(1)
    misfits, errors = u[..., SENSORS] - READINGS[:, -len(f) :], u[:, -1] - TARGETS[:, -1]
    cost = 3 * ALPHA * tau @ np.sum(f @ M * f, axis=1)
    return np.array([tau @ np.sum(misfits**2, axis=(0, 2)), np.sum(errors @ M * errors), cost]) / 2


def minimum(objective, size, rows=lambda x: np.ones(1)):
    """Of a quadratic where the affine `rows` are not negative, as a least distance problem."""
    units, zero = np.eye(size), np.zeros(size)
    at_zero, at_units = objective(zero), np.array([objective(e) for e in units])
    H = np.array([[objective(a + b) for a in units] for b in units]) + at_zero
    H -= at_units + at_units[:, None]
    free = -np.linalg.solve(H, at_units - at_zero - np.diag(H) / 2)
    root = np.linalg.inv(np.linalg.cholesky(H))
    E = np.vstack([root @ [rows(e) - rows(zero) for e in units], -rows(free)])
    r = E @ scipy.optimize.nnls(E, last := np.eye(size + 1)[-1])[0] - last
    return free - r[:-1] @ root / r[-1]


def assert_is_optimum(result, parts, f, in_time):
    later = np.s_[:, 1:] if in_time else np.s_[:, None]
    assert result.status == "optimal"
    assert result.term_values[:3] == pytest.approx(rod_terms(f, in_time), rel=1e-6)
    assert_close(result.sample(parts.u, X)[later], rod_states(f, in_time), 1e-6)
    assert_close(result.sample(parts.f, X)[later], np.array([f] * 3), 1e-6)


@METHODS
@pytest.mark.parametrize(
    ("kind", "most"), [("steady", -0.8), ("in time", -0.5), ("steady control in time", -0.4)]
)
def test_bounds_and_a_constraint(method, kind, most):
    in_time, upper = kind != "steady", [5.0, -0.3, 3.0]
    tau, rows = (np.diff(GRID), 3 if kind == "in time" else 1) if in_time else (np.ones(1), 1)

    def extras(rod):
        return {
            "control": rod.time.steady(rod.f) if kind == "steady control in time" else rod.f,
            "control_bounds": (None, rod.runs.series(ocp.constant(rod.runs.mesh, 0.0), upper)),
            "constraints": [ocp.Constraint(rod.kappa * rod.u * rod.dx, upper=most)],
        }

    def at_steps(x):
        return np.broadcast_to(x.reshape(rows, -1), (len(tau), CELLS + 1))

    def slack(x):
        return np.array([most - KAPPA @ (rod_states(at_steps(x), in_time) @ M.sum(axis=0)) @ tau])

    size, parts = rows * (CELLS + 1), rod(unit_interval(1 / CELLS), in_time, extras)
    x = minimum(
        lambda x: rod_terms(at_steps(x), in_time).sum(),
        size,
        lambda x: np.append(slack(x), -0.3 - x),
    )
    assert (x.max(), *slack(x)) == pytest.approx((-0.3, 0), abs=1e-9)
    result = parts.problem.solve(method=method)
    assert_is_optimum(result, parts, at_steps(x), in_time)
    assert result.constraint_values == pytest.approx([most])


@pytest.mark.parametrize("in_time", [False, True])
def test_a_state_bound_of_each_experiment(in_time):
    floors, tau = np.array([-0.02, 0.4, -5.0]), np.diff(GRID) if in_time else np.ones(1)

    def extras(rod):
        floor = rod.runs.series(ocp.constant(rod.runs.mesh, 0.0), floors)
        return {"state_bounds": (floor, None)}

    def room(x):
        u = rod_states(x.reshape(len(tau), -1), in_time)
        return (u[..., 1:] - floors[:, None, None]).ravel()

    parts = rod(unit_interval(1 / CELLS), in_time, extras)
    x = minimum(lambda x: rod_terms(x.reshape(len(tau), -1), in_time).sum(), len(tau) * 9, room)
    assert room(x).min() == pytest.approx(0, abs=1e-9)
    assert_is_optimum(parts.problem.solve(), parts, x.reshape(len(tau), -1), in_time)


@METHODS
def test_an_l1_term_counts_in_each_experiment(method):
    def extras(rod):
        misfit = rod.time.final((rod.u - rod.target) ** 2 / 2 * rod.dx)
        terms = [ocp.PointMisfit(rod.u, X[SENSORS], READINGS), misfit]
        terms += [ALPHA / 2 * rod.f**2 * rod.dx, ocp.L1(rod.f, 0.2)]
        return {"objective": terms, "control_bounds": (0, None)}

    prices = 3 * 0.2 * np.outer(np.diff(GRID), M.sum(axis=0)).ravel()
    x = minimum(lambda x: rod_terms(x.reshape(3, -1), True).sum() + prices @ x, 27, lambda x: x)
    parts = rod(unit_interval(1 / CELLS), True, extras)
    result = parts.problem.solve(method=method)
    assert_is_optimum(result, parts, x.reshape(3, -1), True)
    assert result.term_values[3] == pytest.approx(prices @ x, rel=1e-6)
    assert prices @ x > 0


@METHODS
def test_an_initial_value_and_a_schedule_at_a_wall_as_controls(method):
    def extras(rod):
        wall, start = ocp.constant(rod.runs.mesh, 0.0), ocp.function(rod.runs.mesh, "start")
        cost = (rod.time.derivative(wall) ** 2 + start**2) * ALPHA * rod.dx
        return {
            "objective": [ocp.PointMisfit(rod.u, X[SENSORS], READINGS), cost],
            "control": [start, wall],
            "bcs": [ocp.dirichlet(rod.u, wall, rod.domain, "left")],
            "initial": start,
        }

    def objective(x):
        start, wall, tau = x[:9], x[9:], np.diff(GRID)
        u = rod_states(np.zeros((3, 9)), True, [start] * 3, wall)
        costs = (np.diff(wall, prepend=0) / tau) ** 2 + start @ M @ start
        return tau @ (
            np.sum((u[..., SENSORS] - READINGS) ** 2, axis=(0, 2)) / 2 + 3 * ALPHA * costs
        )

    x, result = (
        minimum(objective, 12),
        rod(unit_interval(1 / CELLS), True, extras).problem.solve(method=method),
    )
    assert result.objective == pytest.approx(objective(x), rel=1e-9)
    assert_close(result.sample(result.state, X)[:, 0], np.array([x[:9]] * 3), 1e-6)
    assert_close(np.array([result.of(1).at(n).control[1].value for n in (1, 2, 3)]), x[9:], 1e-6)


@pytest.mark.parametrize("in_time", [False, True])
def test_simulations_and_the_reduced_problem(in_time, capfd):
    parts, f = rod(unit_interval(1 / CELLS), in_time), np.full((3 if in_time else 1, 9), 2.0)
    parts.f.x.array[:] = 2.0
    last = rod_states(f, in_time)[:, -1]
    for run in (parts.problem.simulate(), ocp.simulate(**parts.pde)):
        for i in range(3):
            assert_close(run.of(i).sample(run.of(i).state, X).reshape(-1, 9)[-1], last[i], 1e-8)
        assert_close(run.sample(parts.kappa, [0.5]).reshape(3, -1)[:, 0], KAPPA)
    assert parts.problem.simulate().term_values == pytest.approx(rod_terms(f, in_time))
    if in_time:
        assert run.of(1).at(0).state.x.array == pytest.approx(START[1])
    with parts.problem.reduced() as reduced:
        slope = (rod_terms(f + 1, in_time) - rod_terms(f - 1, in_time)).sum() / 2
        assert COMM.allreduce(reduced.gradient(reduced.x).sum()) == pytest.approx(slope)
    parts.problem.check()
    parts.problem.explain()
    text = COMM.bcast(capfd.readouterr().out)
    for words in (
        "over 3 experiments",
        f"{rod_terms(f, in_time).sum():.6g}"[:-1],
        "experiments: 3",
    ):
        assert words in text


@pytest.mark.parametrize("in_time", [False, True])
def test_refinement_files_and_checkpoints(in_time, tmp_path):
    folder, steps = COMM.bcast(tmp_path), 3 if in_time else 1
    built, path = [], folder / "run.npz"

    def build(domain):
        built.append(rod(domain, in_time))
        return built[-1].problem

    result = ocp.solve_refined(build, unit_interval(2 / CELLS), 1, checkpoint=path)
    f = minimum(lambda x: rod_terms(x.reshape(steps, -1), in_time).sum(), 9 * steps)
    assert_is_optimum(result, built[-1], f.reshape(steps, -1), in_time)
    again = rod(unit_interval(1 / CELLS), in_time)
    assert_is_optimum(again.problem.load(path), again, f.reshape(steps, -1), in_time)
    assert again.problem.solve(checkpoint=path, resume=True).outer_iterations <= 1

    result.save(folder / "out")
    files = sorted((folder / "out").glob("experiments/*/**/*.vtu"))
    assert len({file.read_bytes() for file in files}) == 3 * (4 if in_time else 1)
    assert json.loads((folder / "out" / "summary.json").read_text())["experiments"] == 3
    second = {file.read_bytes() for file in files if "0001" in file.parts}
    COMM.barrier()
    result.of(1).save(folder / "out")
    assert {file.read_bytes() for file in (folder / "out").glob("**/*.vtu")} == second
    assert not (folder / "out" / "experiments").exists()
    assert_close(result.of(1).description.fits[0].measured[..., 0], READINGS[1, -steps:])
    if (figure := result.of(1).plot()) is not None:
        assert any("experiment 1 of" in text.get_text() for text in figure.texts)


def tomography(count):
    """Currents cos(k pi x) in a rod whose potential floats. The voltages are differences."""
    domain = unit_interval(1 / CELLS)
    runs, dx = ocp.Experiments(domain, count), domain.dx(degree=2)
    u, m, source, measured = (ocp.function(domain, name) for name in ("u", "m", "j", "measured"))
    runs.series(source, lambda k: lambda x: np.interp(x[0], X, currents(count)[k]))
    runs.series(measured, lambda k: lambda x: np.interp(x[0], X, potentials(X / 2, count)[k]))
    v = ufl.TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=[(u - measured) ** 2 / 2 * dx, 1e-3 / 2 * m**2 * dx],
        pde=((1 + m) * u.dx(0) * v.dx(0) - source * v) * dx,
        state=u,
        control=m,
        experiments=runs,
    )


def currents(count):
    loads = 10 * np.cos(np.outer(np.arange(1, count + 1), 2 * X))
    return loads - (loads @ M.sum(axis=0))[:, None]


def potentials(m, count):
    """With the mean zero."""
    D = np.diff(np.eye(CELLS + 1), axis=0)
    K = D.T @ np.diag(CELLS * (1 + (m[1:] + m[:-1]) / 2)) @ D + np.outer(*[M.sum(axis=0)] * 2)
    return np.linalg.solve(K, M @ currents(count).T).T


@METHODS
def test_a_coefficient_from_floating_potentials(method):
    root = np.linalg.cholesky(M)

    def residuals(m):
        errors = potentials(m, 4) - potentials(X / 2, 4)
        return np.append(errors @ root, np.sqrt(4e-3) * m @ root)

    fit = scipy.optimize.least_squares(
        residuals, 0 * X, "3-point", xtol=1e-14, ftol=1e-14, gtol=None
    )
    result = tomography(4).solve(method=method)
    assert result.objective == pytest.approx(fit.cost, rel=1e-7)
    assert_close(result.of(0).sample(result.control, X), fit.x, 1e-6)
    assert_close(result.sample(result.state, X), potentials(fit.x, 4), 1e-6)


def test_the_error_of_a_conductivity_between_electrodes_counts_the_unknown_levels():
    domain = unit_interval(1 / CELLS)
    runs, u, k = ocp.Experiments(domain, 2), ocp.function(domain, "u"), ocp.constant(domain, 1.0)
    currents = runs.series(ocp.constant(domain, [0.0] * 3), [[1, -1, 0], [0, 2, -2]])
    v = ufl.TestFunction(u.function_space)
    drops = -np.array([np.minimum(X, 0.5), 2 * np.maximum(X, 0.5)])  # for k = 1
    result = ocp.ControlProblem(
        objective=ocp.PointMisfit(u, X, drops / 2 + [[3.0], [-1.0]], weight=100),
        pde=[k * u.dx(0) * v.dx(0) * domain.dx, ocp.PointSource(v, [0, 0.5, 1], currents)],
        state=u,
        control=k,
        experiments=runs,
    ).solve()
    assert k.value == pytest.approx(2.0)
    slopes = (drops - drops.mean(axis=1, keepdims=True)) / 2**2
    with result.posterior() as posterior:
        assert posterior.covariance.item() == pytest.approx(1 / (100 * np.sum(slopes**2)))


def test_sixteen_patterns_cost_one_factorisation_for_each_control(monkeypatch):
    made, calls = [], dict.fromkeys(("__init__", "refresh"), 0)
    for name, original in [(name, getattr(PdeSolver, name)) for name in calls]:

        def counted(solver, *arguments, name=name, original=original):
            calls[name] += 1
            original(solver, *arguments)
            made.append(solver.factorised)

        monkeypatch.setattr(PdeSolver, name, counted)
    result = tomography(16).solve()
    assert (result.method, result.status, all(made)) == ("reduced", "optimal", True)
    assert calls["__init__"] == 1
    assert calls["refresh"] <= result.outer_iterations + 2


def test_refusals(tmp_path):
    domain = unit_interval(1 / CELLS)
    parts, other, c = rod(domain, False), ocp.Experiments(domain, 2), ocp.constant(domain, 0.0, "c")
    timed, path = rod(domain, True), COMM.bcast(tmp_path) / "run.npz"
    result = parts.problem.solve(checkpoint=path)
    single = ocp.function(domain, "single")
    plain = (single - parts.f) * ufl.TestFunction(single.function_space) * parts.dx

    def changed(**keywords):
        return lambda: ocp.simulate(**parts.pde | keywords)

    def stated(extras, in_time=False):
        return lambda: rod(domain, in_time, extras).problem.simulate()

    def with_series(make, values):
        return stated(lambda rod: make(rod)[0].series(make(rod)[1], values) is None or {}, True)

    for words, call in {
        "number of experiments": lambda: ocp.Experiments(domain, 0),
        "'c' has the wrong length: 3 values for the 2 exp": lambda: other.series(c, [1, 2, 3]),
        "'c' has a gap in experiment 1": lambda: other.series(c, [1, np.nan]),
        "in experiment 0, must have the shape": lambda: other.series(c, [[1, 2], [3, 4]]),
        "the PDE holds the series .* other Experiments": changed(experiments=other),
        "the PDE holds the series .* no experiments=": changed(experiments=None),
        "must be an ocp.Experiments": changed(experiments=3),
        "another mesh": changed(experiments=ocp.Experiments(unit_interval(0.5), 3)),
        "follows a Time": lambda: ocp.simulate(plain, single, experiments=timed.runs),
        "cannot be one": with_series(lambda rod: (rod.runs, rod.f), [1, 2, 3]),
        "both by Time and": with_series(lambda rod: (rod.time, rod.kappa), GRID),
        "write that in the form": stated(
            lambda rod: rod.runs.series(rod.target, [rod.kappa] * 3) is None or {}
        ),
        "sums over the experiments": stated(
            lambda rod: {"constraints": [ocp.Constraint(rod.u * rod.dx, upper=rod.kappa)]}
        ),
        "first axis for the experiments": stated(
            lambda rod: {"objective": ocp.PointMisfit(rod.u, X[SENSORS], READINGS[0, 0])}
        ),
        "must be one of 0, ..., 2": lambda: result.of(3),
        "has no experiments=": lambda: ocp.simulate(plain, single).of(0),
        "another number of experiments": lambda: tomography(4).load(path),
    }.items():
        with pytest.raises(ocp.InputError, match=words):
            call()


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)

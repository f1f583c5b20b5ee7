"""Which method runs, how it ends, and what a run offers around the reduced method's steps."""

import gc
import os
import signal

import pytest
from dense_reference import COMM
from fits import Rod, aquifer, conductor, march
from petsc4py import PETSc
from problems import poisson, square

import ocp_saddle as ocp
from ocp_saddle._pde.failures import InnerFailure
from ocp_saddle._reduced.layout.asymptotes import Asymptotes
from ocp_saddle._reduced.newton import search, steps
from ocp_saddle.forms import boundary_observation, state_constraints

NEWTON, SEPARABLE = "Newton-CG on the control", "separable convex models"


def stopped(problem, error=ocp.ConvergenceError, match=None, **settings):
    with pytest.raises(error, match=match) as caught:
        problem.solve(**settings)
    result = caught.value.result
    assert (result.converged, result.status) == (False, "stopped")
    return result


@pytest.fixture(scope="module")
def optimum():
    return aquifer(6).solve()


@pytest.mark.parametrize(
    ("make", "settings", "solver"),
    [
        (lambda: aquifer(6), {}, NEWTON),
        (lambda: (rod := Rod()).problem([rod.k, rod.c]), {}, "Levenberg-Marquardt steps"),
        (lambda: conductor(6), {}, SEPARABLE),
        (lambda: aquifer(6, state_bounds=(None, 1.0)), {}, "MINRES"),
        (lambda: aquifer(6), {"preconditioner": "diagonal"}, "MINRES"),
        (lambda: poisson(square(6), control_bounds=(0, 9)).problem(), {}, "MINRES with P_k"),
        (
            lambda: boundary_observation.build(ocp.geometry.unit_square(1 / 6)),
            {},
            "MINRES with P_k",
        ),
        (lambda: state_constraints.build(ocp.geometry.unit_square(1 / 6)), {}, "MINRES with P_k"),
    ],
)
def test_auto_decides_from_the_forms_and_all_use_the_same_words(make, settings, solver, capsys):
    problem = make()
    problem.explain(**settings)
    explained = COMM.bcast(capsys.readouterr().out)
    result = stopped(problem, match="max_outer", max_outer=1, rtol=1e-14, verbose=True, **settings)
    assert result.method == ("homotopy" if "MINRES" in solver else "reduced")
    (step,) = result.history
    assert step.solver.startswith(solver)
    assert step.solver in explained
    assert step.solver in COMM.bcast(capsys.readouterr().out)


def test_what_the_reduced_method_cannot_do_is_refused_by_name():
    with pytest.raises(ocp.InputError, match="no bounds on the state"):
        aquifer(6, state_bounds=(None, 1.0)).solve(method="reduced")
    with pytest.raises(ocp.InputError, match="for method='homotopy'"):
        aquifer(6).solve(method="reduced", preconditioner="direct")


def test_the_table_has_a_row_for_each_step(capsys):
    result = aquifer(6).solve(verbose=True)
    _, _, *rows, summary = COMM.bcast(capsys.readouterr().out).splitlines()
    assert [float(row.split()[3]) for row in rows] == pytest.approx(
        [step.objective for step in result.history], rel=1e-9
    )
    assert result.history[-1].objective == pytest.approx(result.objective, rel=1e-12)
    assert summary.startswith(f"converged after {len(rows)} steps")


def fail(*_):
    raise InnerFailure("it broke")


@pytest.mark.parametrize(
    ("owner", "name", "fault", "reason"),
    [
        (steps.NewtonSteps, "advance", fail, "it broke"),
        (search.LineSearch, "run", lambda _: None, "no step is accepted"),
    ],
)
def test_the_homotopy_takes_over_only_under_auto(monkeypatch, optimum, owner, name, fault, reason):
    monkeypatch.setattr(owner, name, fault)
    assert stopped(aquifer(6), match=reason, method="reduced").method == "reduced"
    result = aquifer(6).solve()
    assert (result.method, result.status) == ("homotopy", "optimal")
    assert result.objective == pytest.approx(optimum.objective, rel=1e-8)
    assert result.history[0].solver == NEWTON
    assert any(reason in note and "took over" in note for note in result.notes)


def test_constraints_that_cannot_be_met_are_found_out():
    rod = Rod()
    budget = ocp.Constraint(rod.q * rod.domain.dx, upper=-1.0)
    problem = rod.problem(rod.q, control_bounds=(0.0, 9.0), constraints=[budget])
    assert stopped(problem, ocp.InfeasibleError).history[0].solver == "Levenberg-Marquardt steps"


def test_an_acceptable_layout_reports_the_objective_of_its_design(monkeypatch):
    monkeypatch.setattr(steps.NewtonSteps, "plan", fail)
    problem = conductor(10)
    result = problem.solve()
    assert (result.method, result.status, result.converged) == ("reduced", "acceptable", True)
    assert result.residual < 1e-2
    simulation = problem.simulate()
    assert result.objective == pytest.approx(simulation.objective, rel=1e-9)
    assert simulation.constraint_values[0] <= 0.4 * (1 + 1e-8)
    stopped(conductor(10), method="reduced", acceptable=0, max_outer=result.outer_iterations + 5)


def test_a_small_layout_is_certified():
    problem = conductor(6)
    result = problem.solve()
    assert (result.method, result.status) == ("reduced", "optimal")
    assert problem.solve(method="homotopy").objective == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parametrize("accepted", [True, False])
def test_a_layout_that_stalls_is_not_acceptable(monkeypatch, accepted):
    advance, calls = Asymptotes.advance, []

    def stall(models):
        calls.append(1)
        return advance(models) if len(calls) < 4 else accepted

    monkeypatch.setattr(Asymptotes, "advance", stall)
    problem = conductor(10)
    result = stopped(problem, method="reduced", max_outer=30)
    assert result.residual > 1e-2
    assert result.objective == pytest.approx(problem.simulate().objective, rel=1e-9)


@pytest.fixture
def checkpoint(tmp_path):
    return COMM.bcast(tmp_path) / "checkpoint.npz"


def bounded_aquifer():
    return aquifer(6, control_bounds=(-0.5, 0.5))


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (bounded_aquifer, "reduced", "homotopy"),
        (bounded_aquifer, "homotopy", "reduced"),
        (march, "reduced", "reduced"),
    ],
)
def test_either_method_resumes_from_either(checkpoint, make, first, second):
    whole = make().solve(method=first, checkpoint=checkpoint)
    again = make().solve(method=second, checkpoint=checkpoint, resume=True)
    assert again.outer_iterations <= 1
    stopped(make(), method=first, checkpoint=checkpoint, max_outer=whole.outer_iterations - 2)
    rest = make().solve(method=second, checkpoint=checkpoint, resume=True)
    assert (rest.method, rest.status) == (second, "optimal")
    assert rest.objective == pytest.approx(whole.objective, rel=1e-8)
    assert rest.history[0].objective == pytest.approx(whole.objective, rel=1e-2)


def test_a_resumed_layout_remembers_its_fall(monkeypatch, checkpoint):
    """The gap is relative to that fall, and so would be 1 without it."""
    monkeypatch.setattr(steps.NewtonSteps, "plan", fail)
    conductor(10).solve(checkpoint=checkpoint)
    again = conductor(10).solve(checkpoint=checkpoint, resume=True, acceptable=2e-2)
    assert (again.status, again.outer_iterations) == ("acceptable", 0)
    assert conductor(10).load(checkpoint).status == "acceptable"


@pytest.mark.parametrize("make", [aquifer, conductor])
def test_coarse_meshes_save_steps_on_the_finest(make):
    coarse = square(6)
    refined = ocp.solve_refined(make, coarse, 1)
    cold = make(coarse.refine()).solve()
    assert refined.method == "reduced"
    assert refined.objective == pytest.approx(cold.objective, rel=1e-8 if make is aquifer else 3e-2)
    assert refined.outer_iterations < cold.outer_iterations


def test_a_signal_within_a_step_leaves_a_checkpoint(monkeypatch, checkpoint, optimum):
    run = search.LineSearch.run

    def signalled(self):
        if COMM.rank == COMM.size - 1:
            os.kill(os.getpid(), signal.SIGINT)
        return run(self)

    with monkeypatch.context() as patch:
        patch.setattr(search.LineSearch, "run", signalled)
        problem = aquifer(6)
        result = stopped(problem, ocp.InterruptError, "SIGINT", checkpoint=checkpoint)
    assert result.method == "reduced"
    assert result.objective == pytest.approx(problem.simulate().objective, rel=1e-9)
    rest = aquifer(6).solve(checkpoint=checkpoint, resume=True)
    assert rest.objective == pytest.approx(optimum.objective, rel=1e-8)


def petsc_objects():
    """Those that nothing has destroyed, and that only the garbage collector would."""
    return sum(isinstance(x, PETSc.Object) and bool(x.handle) for x in gc.get_objects())


@pytest.mark.parametrize("make", [lambda: aquifer(6), lambda: conductor(6), march])
def test_all_petsc_objects_are_destroyed_without_the_garbage_collector(make):
    problem, counts = make(), []
    gc.collect()
    gc.disable()
    try:
        for _ in range(2):
            stopped(problem, method="reduced", max_outer=1, rtol=1e-17)
            problem.solve(method="reduced")
            with problem.reduced() as reduced:
                reduced.hessian_times(reduced.x, reduced.x)
                reduced.assign(0.9 * reduced.x)
            counts.append(petsc_objects())
    finally:
        gc.enable()
    assert counts[1] == counts[0]

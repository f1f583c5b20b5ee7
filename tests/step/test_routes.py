"""What a run says of its route is what ran, and PETSc's options reach the solver that runs."""

import json
import re
import signal

import numpy as np
import pytest
from problems import poisson, square

import ocp_saddle as ocp
from benchmarks.problem_kinds import Kind, build
from ocp_saddle._api.running import methods
from ocp_saddle._pde.failures import Interrupted
from ocp_saddle._plan import choose, routes
from ocp_saddle._verdict.method import Verdict
from ocp_saddle.forms import heaters, stokes


@pytest.mark.parametrize("preconditioner", ["pk", "diagonal", "direct"])
@pytest.mark.parametrize("application", [heaters, stokes])
def test_explain_header_history_and_summary_agree(application, preconditioner, capfd, tmp_path):
    problem = application.build(ocp.geometry.unit_square(1 / 8))
    problem.explain(preconditioner=preconditioner)
    explained = re.search("Each step: (.*)", capfd.readouterr().out)[1]
    result = problem.solve(preconditioner=preconditioner, verbose=True)
    assert capfd.readouterr().out.splitlines()[0].endswith(explained)
    assert result.history[0].solver
    assert explained.startswith(result.history[0].solver)
    assert (result.status, result.notes) == ("optimal", [])
    result.save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["method"], summary["status"]) == (result.method, "optimal")
    assert [step["solver"] for step in summary["history"]] == [s.solver for s in result.history]


def test_the_table_says_where_the_route_changes(capfd, monkeypatch):
    monkeypatch.setattr(routes, "_PER_DIGIT", 0)  # every iteration is wasted, with any multigrid
    conflicting = Kind(control="subdomain", state_bounds=(None, 0.5))
    history = build(square(48), conflicting, 1e-5).solve(verbose=True).history
    text = capfd.readouterr().out
    number = next(n for n, step in enumerate(history, 1) if step.solver != "MINRES with P_k")
    assert re.search(f"from here on: {history[number - 1].solver}\n +{number} ", text)
    assert "DIVERGED" not in text


def test_gmres_in_place_of_minres_takes_no_more_iterations():
    minres, gmres = (
        poisson(square(16), control_bounds=(0, 10)).problem().solve(petsc_options=options)
        for options in ({}, {"ksp_type": "gmres"})
    )
    assert gmres.objective == pytest.approx(minres.objective, rel=1e-8)
    assert np.mean(gmres.inner_iterations) <= 1.2 * np.mean(minres.inner_iterations)


def test_a_method_that_fails_hands_its_point_to_the_next(monkeypatch):
    class GivesUp(methods.STARTS["homotopy"]):
        calls = 0

        def diagnose(self):
            self.calls += 1
            return Verdict(ocp.ConvergenceError, "it gave up") if self.calls > 3 else None

    alone = poisson(square(8), state_bounds=(None, 0.5)).problem().solve()
    monkeypatch.setitem(methods.STARTS, "weak", GivesUp)
    monkeypatch.setattr(choose, "_methods", lambda *_: ("weak", "homotopy"))
    result = poisson(square(8), state_bounds=(None, 0.5)).problem().solve()
    assert (result.method, result.status) == ("homotopy", "optimal")
    assert result.objective == pytest.approx(alone.objective, rel=1e-8)
    assert result.notes == ["it gave up, so method='homotopy' took over"]
    with pytest.raises(ocp.ConvergenceError, match="max_outer") as caught:
        poisson(square(8), state_bounds=(None, 0.5)).problem().solve(max_outer=2)
    assert (caught.value.result.method, caught.value.result.status) == ("weak", "stopped")


def test_a_signal_while_a_method_starts_still_gives_a_result(monkeypatch):
    def start(task, scope, make=methods.STARTS["homotopy"]):
        signal.raise_signal(signal.SIGINT)
        if name := task.stop_requested():
            raise Interrupted(name)
        return make(task, scope)

    monkeypatch.setitem(methods.STARTS, "homotopy", start)
    with pytest.raises(ocp.InterruptError, match="SIGINT") as caught:
        poisson(square(4)).problem().solve()
    assert (caught.value.result.status, caught.value.result.history) == ("stopped", [])


def test_an_unknown_method_is_refused():
    with pytest.raises(ocp.InputError, match="method must be one of 'auto', 'homotopy'"):
        poisson(square(4)).problem().solve(method="newton")

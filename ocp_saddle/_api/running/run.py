"""One solve from start to result: it drives the outer method, and minds progress and signals."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from ... import linalg
from ..._base.algebra import Scope
from ..._base.errors import ConvergenceError, InterruptError
from ..._base.interrupt import exit_if_terminated, remember_termination, watch_signals
from ..._base.records import Step
from ..._discrete.forms.statement import Statement
from ..._discrete.model.model import Model
from ..._io.progress import Progress
from ..._pde.failures import Interrupted
from ..._plan.reduced import Trial
from ..._verdict.method import Verdict
from ...linalg._options import options, unread
from ..result import Result
from ..settings import Settings
from .checkpoints import Checkpoints
from .fields import leave_in_unknowns, result_fields
from .methods import STARTS, plan_for
from .outcome import Outcome
from .posterior import Posterior
from .restart import Restart
from .task import Task


def run(
    statement: Statement,
    settings: Settings,
    restart: Restart | None,
    level: int = 0,
    provisional: bool = False,
) -> Outcome:
    """Solve, and leave the last iterate in the user's Functions.

    `level` counts refinements. A `provisional` result only serves as the start on a finer mesh.
    """
    exit_if_terminated(statement.unknowns.mesh.comm)
    began = time.perf_counter()
    with ExitStack() as stack:
        stack.enter_context(options(settings.petsc_options or {}, override=True))
        model = stack.enter_context(Model(statement))
        stop_requested = stack.enter_context(watch_signals(model.comm))
        outcome = stack.enter_context(
            _Run(model, settings, stop_requested, level, provisional, began)
        ).go(restart)
    leave_in_unknowns(statement, outcome.result)
    return outcome


class _Run(ExitStack):
    def __init__(
        self,
        model: Model,
        settings: Settings,
        stop_requested: Callable[[], str | None],
        level: int,
        provisional: bool,
        began: float,
    ) -> None:
        super().__init__()
        self._model, self._settings, self._level, self._began = model, settings, level, began
        self._stop_requested = stop_requested
        self._checkpoints: Checkpoints | None = None
        self._progress = Progress(model.comm, settings.verbose)
        self._provisional = provisional
        self._history: list[Step] = []
        self._notes: list[str] = []  # of methods that have handed over
        self._scope = self.enter_context(Scope())  # of the method that runs

    def go(self, restart: Restart | None) -> Outcome:
        model, settings = self._model, self._settings
        if settings.checkpoint is not None:
            self._checkpoints = Checkpoints(model, settings.checkpoint, self._level, self._began)
            if settings.resume:
                restart = self._checkpoints.load()
        interrupted = None
        try:
            verdict = self._try_methods(restart)
        except Interrupted as signal:
            verdict, interrupted = Verdict(InterruptError, f"interrupted by {signal}"), str(signal)
            remember_termination(interrupted)
        restart = self._method.restart()
        result = None
        try:
            result = self._result(verdict, restart)
        finally:
            if self._checkpoints:
                ending = None if self._provisional else result
                self._checkpoints.save(restart, self._method.lam, ending)
        self._progress.summary(result)
        unused = frozenset(unread(settings.petsc_options or {}, model.comm))
        return Outcome(result, restart, verdict and verdict.error, interrupted, unused)

    def _try_methods(self, restart: Restart | None) -> Verdict | None:
        """A method that fails, but finds no fault with the problem, hands its point to the next."""
        plan, most = plan_for(self._model, self._settings, restart), self._settings.max_outer
        first, *others = plan.methods
        self._most_steps = plan.most_steps if most is None else most
        verdict = self._run(first, restart, plan.trial)
        for name in others:
            is_final = self._is_spent and (most is not None or plan.reduced.separable)
            if verdict is None or verdict.error is not ConvergenceError or is_final:
                break
            if verdict.is_final:
                break
            self._notes += [*self._method.notes, f"{verdict.reason}, so method={name!r} took over"]
            self._most_steps += len(self._history) * (most is None)
            start = restart if verdict.from_start else self._method.restart()
            verdict = self._run(name, start and replace(start, lam=None))
        return verdict

    @property
    def _is_spent(self) -> bool:
        return len(self._history) >= self._most_steps

    def _run(
        self, name: str, restart: Restart | None, trial: Trial | None = None
    ) -> Verdict | None:
        settings, state = self._settings, self._model.state
        self._scope.close()
        has_started, pending = False, self._stop_requested  # a closure on self is a cycle

        def stop_requested() -> str | None:
            """A signal waits until the method is made, as only a method can give a result."""
            return pending() if has_started else None

        task = Task(self._model, settings, restart, stop_requested, self._provisional, trial)
        self._name, self._method = name, (method := STARTS[name](task, self._scope))
        has_started = True
        steps = self._model.statement.describe_steps() * (state.steps > 1)
        self._progress.header(state.layout.parts[0].sizes[1], steps, *method.solver)
        while not method.converged():
            if verdict := method.diagnose():
                return verdict
            if self._is_spent:
                reason = f"max_outer = {self._most_steps} steps were taken"
                return Verdict(ConvergenceError, reason)
            if signal := self._stop_requested():
                raise Interrupted(signal)
            self._history.append(method.step())
            self._progress.row(len(self._history), self._history[-1])
            if self._checkpoints and self._checkpoints.older_than(settings.checkpoint_interval):
                self._checkpoints.save(method.restart(), method.lam)
        return None

    def _result(self, verdict: Verdict | None, restart: Restart) -> Result:
        model, report = self._method.model, self._method.report()
        residual = f"residual {report.residual:.1e}"
        is_short = report.residual > self._settings.rtol or not report.is_certified
        result = Result(
            converged=verdict is None,
            objective=model.objective(report.x),
            residual=report.residual,
            message=f"not converged ({residual}): {verdict.reason}"
            if verdict
            else f"converged ({residual})",
            preconditioner=self._settings.preconditioner,
            amg=linalg.amg_backend(),
            history=self._history,
            notes=list(dict.fromkeys([*self._notes, *self._method.notes])),
            method=self._name,
            short_of_rtol=is_short and not self._provisional,
            ends_on_gap=not report.is_certified,
            make_posterior=partial(Posterior, model.statement, restart),
            seconds=time.perf_counter() - self._began,
            **result_fields(model, report.x, report.multipliers),
        )
        return replace(result, message=result.ending) if result.status == "acceptable" else result

"""One solve from start to result: it drives the loop, and minds progress and signals."""

import time
from collections.abc import Callable
from contextlib import ExitStack

from ... import linalg
from ..._base.errors import ConvergenceError, InterruptError
from ..._base.interrupt import exit_if_terminated, remember_termination, watch_signals
from ..._base.records import Step
from ..._discrete.forms.statement import Statement
from ..._discrete.input.unknowns import all_values
from ..._discrete.model.model import Model
from ..._homotopy.loop import Homotopy, Start
from ..._io.progress import Progress, describe_solver
from ..._pde.failures import Interrupted
from ..._plan.limits import factorises_system
from ..._step.orders.lifted import Lifted
from ..._step.solver import StepSolver
from ..._verdict.method import Verdict
from ...linalg._options import options, unread
from ..result import Result
from ..settings import Settings
from .checkpoints import Checkpoints
from .fields import result_fields
from .lifted import check_liftable
from .outcome import Outcome
from .restart import Restart
from .start import first_iterate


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
    result = outcome.result
    found = [*(result.control if statement.listed else [result.control]), result.state]
    for given, values in zip((*statement.controls, statement.state), found, strict=True):
        all_values(given)[:] = all_values(values)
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
        order = Lifted if settings.lifted else None
        self._solver = self.enter_context(
            StepSolver(settings.preconditioner, settings.schur or {}, stop_requested, order)
        )

    def go(self, restart: Restart | None) -> Outcome:
        model, settings = self._model, self._settings
        if settings.checkpoint is not None:
            self._checkpoints = Checkpoints(model, settings.checkpoint, self._level, self._began)
            if settings.resume:
                restart = self._checkpoints.load()
        self._loop = self._start(restart)
        solver = describe_solver(settings.preconditioner, factorises_system(model.state))
        self._progress.header(model.state.layout.parts[0].sizes[1], model.state.steps, solver)
        interrupted = None
        try:
            verdict = self._iterate()
        except Interrupted as signal:
            verdict, interrupted = Verdict(InterruptError, f"interrupted by {signal}"), str(signal)
            remember_termination(interrupted)
        restart = self._restart()
        if self._checkpoints:
            self._checkpoints.save(restart, self._loop.lam)
        result = self._result(verdict)
        self._progress.summary(result)
        unused = frozenset(unread(settings.petsc_options or {}, model.comm))
        return Outcome(result, restart, verdict and verdict.error, interrupted, unused)

    def _start(self, restart: Restart | None) -> Homotopy:
        model, rtol = self._model, self._settings.rtol
        start = first_iterate(model, restart)
        kind: Start = "cold" if restart is None else "refined" if restart.refined else "changed"
        if self._settings.lifted:
            check_liftable(model, start.x)
            kind = "paper"
        lam = restart.lam if restart else None
        if restart is not None and restart.refined:
            restart.fields.clear()  # nothing else reads them, and over many steps they are large
        return Homotopy(model, self._solver, start, rtol, kind, lam, self._provisional)

    def _iterate(self) -> Verdict | None:
        loop, settings = self._loop, self._settings
        while not loop.converged():
            if verdict := loop.diagnose():
                return verdict
            if len(self._history) >= settings.max_outer:
                return Verdict(
                    ConvergenceError, f"max_outer = {settings.max_outer} steps were taken"
                )
            if signal := self._stop_requested():
                raise Interrupted(signal)
            self._history.append(loop.step())
            self._progress.row(len(self._history), self._history[-1])
            if self._checkpoints and self._checkpoints.older_than(settings.checkpoint_interval):
                self._checkpoints.save(self._restart(), loop.lam)
        return None

    def _restart(self) -> Restart:
        loop = self._loop
        return Restart.of(self._model, loop.iterate, None if loop.finished else loop.lam)

    def _result(self, verdict: Verdict | None) -> Result:
        model, report = self._model, self._loop.report()
        residual = f"residual {report.residual:.1e}"
        return Result(
            converged=verdict is None,
            objective=model.objective(report.x),
            residual=report.residual,
            message=f"not converged ({residual}): {verdict.reason}"
            if verdict
            else f"converged ({residual})",
            preconditioner=self._settings.preconditioner,
            amg=linalg.amg_backend(),
            history=self._history,
            notes=list(dict.fromkeys(self._solver.notes)),
            seconds=time.perf_counter() - self._began,
            **result_fields(model, report.x, report.multipliers),
        )

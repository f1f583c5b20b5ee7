"""One solve from start to result: progress, checkpoints, signals and the ways it can end."""

import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .. import linalg
from .._base.algebra import Array
from .._base.errors import ConvergenceError, InputError, InterruptError
from .._base.fields import Fields
from .._base.interrupt import exit_if_terminated, remember_termination, watch_signals
from .._base.parallel import on_any_rank
from .._discrete.model import Model, Statement
from .._discrete.nodal import owned, write
from .._homotopy.diagnosis import Verdict
from .._homotopy.loop import Homotopy, Start
from .._io import checkpoint as _checkpoint
from .._io.progress import Progress
from .._precondition.failures import Interrupted
from .._precondition.lifted import Lifted
from .._precondition.orders import admits_state_last
from .._precondition.solver import StepSolver
from ..linalg._options import options, unread
from .restart import Restart, cold_start, fingerprint
from .result import Result, Step
from .settings import Settings


@dataclass(frozen=True)
class Outcome:
    result: Result
    restart: Restart
    error: type[ConvergenceError] | None
    interrupted: str | None  # the name of the signal
    unread_options: frozenset[str]

    def result_or_raise(self) -> Result:
        if self.unread_options and self.result.history:  # without a step, no solver was built
            names = ", ".join(sorted(self.unread_options))
            warnings.warn(f"unknown or unused PETSc option {names} (see -ksp_view)", stacklevel=3)
        if self.interrupted:
            raise InterruptError(self.result.message, self.result, self.interrupted)
        if self.error is not None:
            raise self.error(self.result.message, self.result)
        return self.result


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
    exit_if_terminated(statement.forms.state.function_space.mesh.comm)
    began = time.perf_counter()
    with ExitStack() as stack:
        stack.enter_context(options(settings.petsc_options or {}, override=True))
        model = stack.enter_context(Model(statement))
        stop_requested = stack.enter_context(watch_signals(model.comm))
        outcome = stack.enter_context(
            _Run(model, settings, stop_requested, level, provisional, began)
        ).go(restart)
    write(statement.forms.control, owned(outcome.result.control))
    write(statement.forms.state, owned(outcome.result.state))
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
        self._stop_requested, self._last_saved = stop_requested, began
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
            _checkpoint.check_writable(settings.checkpoint, model.comm)
            self._fingerprint = fingerprint(model)
            if settings.resume:
                restart = self._load()
        self._loop = self._start(restart)
        self._progress.header(model.state.mass.getSize()[0], settings.preconditioner)
        interrupted = None
        try:
            verdict = self._iterate()
        except Interrupted as signal:
            verdict, interrupted = Verdict(InterruptError, f"interrupted by {signal}"), str(signal)
            remember_termination(interrupted)
        if settings.checkpoint is not None:
            self._save()
        result = self._result(verdict)
        self._progress.summary(result)
        unused = frozenset(unread(settings.petsc_options or {}, model.comm))
        return Outcome(result, self._restart(), verdict and verdict.error, interrupted, unused)

    def _start(self, restart: Restart | None) -> Homotopy:
        model, rtol = self._model, self._settings.rtol
        start = cold_start(model) if restart is None else restart.iterate(model)
        kind: Start = "cold" if restart is None else "refined" if restart.refined else "changed"
        if self._settings.lifted:
            check_liftable(model, start.x)
            kind = "paper"
        lam = restart.lam if restart else None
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
            due = time.perf_counter() - self._last_saved >= settings.checkpoint_interval
            if settings.checkpoint is not None and on_any_rank(self._model.comm, due):
                self._save()
        return None

    def _restart(self) -> Restart:
        loop = self._loop
        return Restart.of(self._model, loop.iterate, None if loop.finished else loop.lam)

    def _save(self) -> None:
        assert self._settings.checkpoint is not None
        scalars = {"lambda": self._loop.lam, "level": self._level}
        _checkpoint.save(
            self._settings.checkpoint, self._restart().fields, scalars, self._fingerprint
        )
        self._last_saved = time.perf_counter()

    def _load(self) -> Restart:
        assert self._settings.checkpoint is not None
        restart = Restart.empty(self._model.forms.state, self._model.forms.control)
        scalars = _checkpoint.load(self._settings.checkpoint, restart.fields, self._fingerprint)
        restart.lam = scalars["lambda"]
        return restart

    def _result(self, verdict: Verdict | None) -> Result:
        model, report = self._model, self._loop.report()
        x = report.x
        fields = {"control": _like(model.forms.control, x.f, "control")}
        fields["state"] = _like(model.forms.state, x.u, "state")
        fields["adjoint"] = _like(model.forms.state, x.p, "adjoint")
        for name, nodes, multiplier in (
            ("control", model.control, report.multipliers[0]),
            ("state", model.state, report.multipliers[1]),
        ):
            density = multiplier / nodes.lumped
            for suffix, nodal in (("multiplier", density), ("active", np.sign(density))):
                fields[f"{name}_{suffix}"] = _like(fields[name], nodal, f"{name}_{suffix}")
            fields[f"{name}_bounds"] = tuple(
                _like(fields[name], side, f"{name}_bound") for side in (nodes.lower, nodes.upper)
            )
        residual = f"residual {report.residual:.1e}"
        return Result(
            converged=verdict is None,
            objective=model.objective(x),
            residual=report.residual,
            message=f"not converged ({residual}): {verdict.reason}"
            if verdict
            else f"converged ({residual})",
            preconditioner=self._settings.preconditioner,
            amg=linalg.amg_backend(),
            history=self._history,
            notes=list(dict.fromkeys(self._solver.notes)),
            seconds=time.perf_counter() - self._began,
            **fields,
        )


def _like(function: fem.Function, values: Array, name: str) -> fem.Function:
    return write(fem.Function(function.function_space, name=name), values)


def check_liftable(model: Model, point: Fields) -> None:
    if not admits_state_last(model.linearise(point)):
        raise InputError(
            "lifted=True needs the paper's setting: a convex linear-quadratic problem with a "
            "control in the whole domain, an L2 cost and no control bounds"
        )

"""When a run writes its checkpoint, what goes into it, and the result that it holds."""

import time
from functools import partial
from os import PathLike

import numpy as np

from ... import linalg
from ..._base.errors import InputError
from ..._base.parallel import on_any_rank
from ..._discrete.forms.statement import Statement
from ..._discrete.model.fingerprint import fingerprint
from ..._discrete.model.model import Model
from ..._io import checkpoint
from ..result import Result
from .fields import result_fields
from .posterior import Posterior
from .restart import Restart


class Checkpoints:
    """Refuses a path that cannot be written, before any step is taken."""

    def __init__(self, model: Model, path: str | PathLike[str], level: int, began: float) -> None:
        checkpoint.check_writable(path, model.comm)
        self._model, self._path, self._level, self._last_saved = model, path, level, began
        self._fingerprint, self._mesh = fingerprint(model), model.statement.unknowns.mesh

    def older_than(self, seconds: float) -> bool:
        return on_any_rank(self._model.comm, time.perf_counter() - self._last_saved >= seconds)

    def save(self, restart: Restart, lam: float, ending: Result | None = None) -> None:
        scalars = {"lambda": lam, "level": self._level}
        if ending is not None and ending.converged:
            scalars |= {"residual": ending.residual, "optimal": int(ending.status == "optimal")}
        if restart.experiments > 1:
            scalars["experiments"] = restart.experiments
        if restart.first_objective is not None:
            scalars["first objective"] = restart.first_objective
        checkpoint.save(self._path, restart.fields, scalars, self._fingerprint, self._mesh)
        self._last_saved = time.perf_counter()

    def load(self) -> Restart:
        restart = _empty_for(self._model.statement, self._path)
        scalars = checkpoint.load(self._path, restart.fields, self._fingerprint, self._mesh)
        restart.lam, restart.first_objective = scalars["lambda"], scalars.get("first objective")
        return restart


def _empty_for(statement: Statement, path: str | PathLike[str]) -> Restart:
    """The file lists the steps of one experiment after another, so their number must agree."""
    saved = checkpoint.read_scalars(path, statement.unknowns.mesh.comm).get("experiments", 1)
    if saved != statement.experiment_count:
        raise InputError(
            f"cannot resume from {path}: it is from a problem with another number of experiments "
            f"({saved}, not {statement.experiment_count})"
        )
    return Restart.empty(statement)


def stored_result(statement: Statement, path: str | PathLike[str]) -> tuple[Result, Restart]:
    """The fields of a checkpoint, with the objective and the constraints of the present data."""
    began, restart, mesh = time.perf_counter(), _empty_for(statement, path), statement.unknowns.mesh
    scalars = checkpoint.load(path, restart.fields, None, mesh)
    with Model(statement) as model:
        is_same = checkpoint.has_fingerprint(path, fingerprint(model), mesh.comm)
        converged = is_same and "residual" in scalars
        restart.lam = scalars["lambda"] if is_same and not converged else None
        restart.first_objective = scalars.get("first objective")
        start, arrangement = restart.iterate(model), model.arrangement
        # The start obeys the present bounds and Dirichlet data, which the stored fields need not.
        controls = [restart.control(i, mesh.comm) for i in range(arrangement.control_count)]
        state = arrangement.joined_state(restart.fields["state"].values)
        x = start.x._replace(f=arrangement.joined_controls(controls), u=state)
        on_control = -start.values.gradient.f * (start.active.f != 0)
        cause = "its run had not converged" if is_same else "its data differ from the present ones"
        fields = result_fields(model, x, (on_control, start.nu))
        return Result(
            converged=converged,
            objective=float(fields["term_values"].sum()),
            residual=scalars["residual"] if converged else np.nan,
            message=f"loaded from {path}" + f": {cause}" * (not converged),
            preconditioner="",
            amg=linalg.amg_backend(),
            history=[],
            method="checkpoint",
            short_of_rtol=not scalars.get("optimal"),
            make_posterior=partial(Posterior, statement, restart),
            seconds=time.perf_counter() - began,
            **fields,
        ), restart

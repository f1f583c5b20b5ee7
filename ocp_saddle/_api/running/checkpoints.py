"""When a run writes its checkpoint, and what goes into it."""

import time
from os import PathLike

from ..._base.parallel import on_any_rank
from ..._discrete.model.fingerprint import fingerprint
from ..._discrete.model.model import Model
from ..._io import checkpoint
from .restart import Restart


class Checkpoints:
    """Refuses a path that cannot be written, before any step is taken."""

    def __init__(self, model: Model, path: str | PathLike[str], level: int, began: float) -> None:
        checkpoint.check_writable(path, model.comm)
        self._model, self._path, self._level, self._last_saved = model, path, level, began
        self._fingerprint, self._mesh = fingerprint(model), model.statement.unknowns.mesh

    def older_than(self, seconds: float) -> bool:
        return on_any_rank(self._model.comm, time.perf_counter() - self._last_saved >= seconds)

    def save(self, restart: Restart, lam: float) -> None:
        scalars = {"lambda": lam, "level": self._level}
        checkpoint.save(self._path, restart.fields, scalars, self._fingerprint, self._mesh)
        self._last_saved = time.perf_counter()

    def load(self) -> Restart:
        restart = Restart.empty(self._model.statement)
        restart.lam = checkpoint.load(self._path, restart.fields, self._fingerprint, self._mesh)[
            "lambda"
        ]
        return restart

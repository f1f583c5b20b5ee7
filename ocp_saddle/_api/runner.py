"""Runs one statement again and again, and remembers where the last run ended."""

import numpy as np

from .._base.algebra import Array
from .._base.errors import InfeasibleError, UnboundedError
from .._base.parallel import on_any_rank
from .._discrete.nodal import owned
from .._discrete.statement import Statement
from .outcome import Outcome
from .restart import Restart
from .run import run
from .settings import Settings


class Runner:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.restart: Restart | None = None  # also None if the problem had no solution
        self._unknowns = (statement.forms.state, statement.forms.control)
        self._left_behind: list[Array] = []

    def run(
        self, settings: Settings, restart: Restart | None, level: int = 0, provisional: bool = False
    ) -> Outcome:
        outcome = run(self.statement, settings, restart, level, provisional)
        diverged = outcome.error in (InfeasibleError, UnboundedError)
        self.restart = None if diverged else outcome.restart
        self._left_behind = [owned(x).copy() for x in self._unknowns]
        return outcome

    def warm_start(self) -> Restart | None:
        """Where the last run ended, unless the user has changed the state or the control since."""
        if self.restart is None:
            return None
        changed = not all(map(np.array_equal, map(owned, self._unknowns), self._left_behind))
        comm = self.statement.forms.state.function_space.mesh.comm
        return None if on_any_rank(comm, changed) else self.restart

"""Runs one statement again and again, and remembers where the last run ended."""

import numpy as np

from ..._base.algebra import Array
from ..._base.errors import InfeasibleError, UnboundedError
from ..._base.parallel import on_any_rank
from ..._discrete.forms.statement import Statement
from ..._discrete.input.unknowns import all_values
from ..settings import Settings
from .outcome import Outcome
from .restart import Restart
from .run import run


class Runner:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.restart: Restart | None = None  # also None if the problem had no solution
        self._unknowns = (*statement.controls, statement.state)
        self._first_guesses: list[Array] = []
        self._left_behind: list[Array] = []

    def run(
        self, settings: Settings, restart: Restart | None, level: int = 0, provisional: bool = False
    ) -> Outcome:
        self._restore_step_zero()
        self._first_guesses = [all_values(x).copy() for x in self._unknowns]
        outcome = run(self.statement, settings, restart, level, provisional)
        diverged = outcome.error in (InfeasibleError, UnboundedError)
        self.restart = None if diverged else outcome.restart
        self._left_behind = [all_values(x).copy() for x in self._unknowns]
        return outcome

    def _restore_step_zero(self) -> None:
        """A control's first guess is part of the problem, and the last run has overwritten it."""
        for index, steady in enumerate(self.statement.steady if self._left_behind else ()):
            if not steady and not self._has_changed(index):
                np.copyto(all_values(self._unknowns[index]), self._first_guesses[index])

    def _has_changed(self, index: int) -> bool:
        same = np.array_equal(all_values(self._unknowns[index]), self._left_behind[index])
        return on_any_rank(self.statement.unknowns.mesh.comm, not same)

    def warm_start(self) -> Restart | None:
        """Where the last run ended, unless the user has changed the state or a control since."""
        if self.restart is None or any(map(self._has_changed, range(len(self._unknowns)))):
            return None
        return self.restart

"""Runs one statement again and again, and remembers where the last run ended."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

import numpy as np

from ..._base.algebra import Array
from ..._base.errors import InfeasibleError, UnboundedError
from ..._base.parallel import on_any_rank
from ..._discrete.forms.statement import Statement
from ..._discrete.input.unknowns import all_values
from ..result import Result
from ..settings import Settings
from .checkpoints import stored_result
from .fields import leave_in_unknowns
from .outcome import Outcome
from .restart import Restart
from .run import run


class Runner:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.restart: Restart | None = None  # also None if the problem had no solution
        self._comm = statement.unknowns.mesh.comm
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

    def load(self, path: str | PathLike[str]) -> Result:
        with self.present_controls():
            result, restart = stored_result(self.statement, path)
        with self.assigning(restart):
            leave_in_unknowns(self.statement, result)
        return result

    @contextmanager
    def assigning(self, restart: Restart | None) -> Iterator[None]:
        """The block writes the last step of `restart` into the unknowns, as a run does."""
        with self.present_controls():
            first_guesses = [all_values(x).copy() for x in self._unknowns]
        yield
        self.restart, self._first_guesses = restart, first_guesses
        self._left_behind = [all_values(x).copy() for x in self._unknowns]

    @contextmanager
    def present_controls(self) -> Iterator[dict[int, Array]]:
        """By index, all steps of each control that varies in time and is as the last run left it.
        Within the block, such a control's own object holds step 0 again."""
        varying = [i for i, steady in enumerate(self.statement.steady) if not steady]
        known = [i for i in varying if self.restart and not self._has_changed(i)]
        with self.statement.unknowns.kept():
            self._restore_step_zero()
            yield {i: self.restart.control(i, self._comm) for i in known if self.restart}

    def _restore_step_zero(self) -> None:
        """A control's first guess is part of the problem, and the last run has overwritten it."""
        for index, steady in enumerate(self.statement.steady if self._left_behind else ()):
            if not steady and not self._has_changed(index):
                np.copyto(all_values(self._unknowns[index]), self._first_guesses[index])

    def _has_changed(self, index: int) -> bool:
        same = np.array_equal(all_values(self._unknowns[index]), self._left_behind[index])
        return on_any_rank(self._comm, not same)

    def warm_start(self) -> Restart | None:
        """Where the last run ended, unless the user has changed the state or a control since."""
        if self.restart is None or any(map(self._has_changed, range(len(self._unknowns)))):
            return None
        return self.restart

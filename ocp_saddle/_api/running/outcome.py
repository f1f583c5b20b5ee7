"""How a run ended, before that is turned into a result or an error."""

import warnings
from dataclasses import dataclass

from ..._base.errors import ConvergenceError, InterruptError
from ..result import Result
from .restart import Restart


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

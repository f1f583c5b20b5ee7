"""What a run asks of an outer method, and what the method answers."""

from typing import NamedTuple, Protocol

from .._base.algebra import Array
from .._base.errors import ConvergenceError
from .._base.fields import Fields
from .._base.records import Step


class Verdict(NamedTuple):
    """Why a run stops short."""

    error: type[ConvergenceError]
    reason: str


class Report(NamedTuple):
    """The last point, within its bounds."""

    x: Fields
    multipliers: tuple[Array, Array]  # assembled, of control and state
    residual: float


class Method(Protocol):
    """A run calls `converged`, `diagnose` and `step` in turn. All are collective."""

    def converged(self) -> bool: ...

    def diagnose(self) -> Verdict | None:
        """Why to stop short, if there is a reason."""

    def step(self) -> Step: ...

    def report(self) -> Report: ...

"""What a run asks of an outer method, and what the method answers."""

from typing import NamedTuple, Protocol, TypeVar

from .._base.algebra import Array
from .._base.errors import ConvergenceError
from .._base.fields import Fields
from .._base.records import Step

R_co = TypeVar("R_co", covariant=True)


class Verdict(NamedTuple):
    """Why a run stops short."""

    error: type[ConvergenceError]
    reason: str
    from_start: bool = False  # the next method begins where this one did, and not where it ended
    is_final: bool = False  # the cause lies in the problem, so no other method takes over


class Report(NamedTuple):
    """The last point, within its bounds."""

    x: Fields
    multipliers: tuple[Array, Array]  # assembled, of control and state
    residual: float
    is_certified: bool = True  # if it has converged. A layout may end on its gap alone


class Method(Protocol[R_co]):
    """A run calls `converged`, `diagnose` and `step` in turn. All are collective."""

    @property
    def solver(self) -> tuple[str, str]:
        """What the next step is expected to give as `Step.solver`; and that name with details."""

    @property
    def notes(self) -> list[str]:
        """What the user can act on."""

    @property
    def lam(self) -> float:
        """The damping of the next step, which a checkpoint keeps."""

    def explain(self) -> list[str]:
        """Lines that say how the steps will be solved."""

    def converged(self) -> bool: ...

    def diagnose(self) -> Verdict | None:
        """Why to stop short, if there is a reason. A plain ConvergenceError lets the plan's next
        method take over."""

    def step(self) -> Step: ...

    def report(self) -> Report: ...

    def restart(self) -> R_co:
        """All that any method needs to go on from here."""

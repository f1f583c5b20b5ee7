"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

from .._base.records import Step

if TYPE_CHECKING:
    from dolfinx.fem import Function


@dataclass(frozen=True)
class Result:
    """The last iterate and how it was reached. Its Functions are copies, safe from later solves.

    The Lagrangian is J + F(adjoint). Multipliers are nodal densities, positive at an upper bound
    and negative at a lower one. Active sets hold +1, -1 or 0 in the same way.
    """

    converged: bool
    objective: float
    residual: float
    message: str
    preconditioner: str
    amg: str
    seconds: float
    state: Function = field(repr=False)
    control: Function = field(repr=False)
    adjoint: Function = field(repr=False)
    state_multiplier: Function = field(repr=False)
    control_multiplier: Function = field(repr=False)
    state_active: Function = field(repr=False)
    control_active: Function = field(repr=False)
    history: list[Step] = field(repr=False)
    notes: list[str] = field(default_factory=list)
    control_bounds: tuple[Function, Function] | None = field(default=None, repr=False)
    state_bounds: tuple[Function, Function] | None = field(default=None, repr=False)

    @property
    def outer_iterations(self) -> int:
        return len(self.history)

    @property
    def inner_iterations(self) -> list[int]:
        """MINRES iterations of each linear solve."""
        return [count for step in self.history for count in step.inner_iterations]

    def save(
        self, directory: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Write the fields for ParaView and a JSON summary into `directory`. Collective."""
        from .._io.output import save

        save(self, directory, parameters=parameters)

    def plot(
        self, path: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Draw state, control, active sets and convergence into an image file. Collective."""
        from .._io.plot import plot

        plot(self, path, parameters=parameters)

"""The plain record that files, pictures and the progress table are made from."""

from dataclasses import dataclass, field

from dolfinx.fem import Function

from .._base.records import Step


@dataclass(frozen=True)
class Solution:
    """The data of a `Result`, whose documentation gives their meaning."""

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

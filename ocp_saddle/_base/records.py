"""Plain records of what a solve did."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One outer step. A rejected step repeats the objective and residual of the step before."""

    lam: float
    residual: float
    objective: float
    active_control: int
    active_state: int
    inner_iterations: tuple[int, ...]
    seconds: float
    accepted: bool
    barrier: bool = False
    solver: str = ""  # a short name for what solved the step

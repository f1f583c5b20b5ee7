"""A user's problem, checked and compiled. It lasts from one solve to the next."""

from dataclasses import dataclass
from typing import Any

from .bounds import Bounds
from .checks import as_conditions, check_statement
from .forms import OptimalityForms


@dataclass(frozen=True)
class Statement:
    forms: OptimalityForms
    bcs: list[object]
    control_bounds: Bounds
    state_bounds: Bounds

    @classmethod
    def of(
        cls,
        *,
        objective: Any,
        pde: Any,
        state: Any,
        control: Any,
        bcs: Any,
        control_bounds: Any,
        state_bounds: Any,
    ) -> "Statement":
        conditions = as_conditions(bcs)
        check_statement(objective, pde, state, control, conditions)
        return cls(
            control_bounds=Bounds(control_bounds, control, "control", (state, control)),
            state_bounds=Bounds(state_bounds, state, "state", (state, control)),
            forms=OptimalityForms(objective, pde, state, control),
            bcs=conditions,
        )

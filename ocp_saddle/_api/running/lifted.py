"""Refuses `lifted=True` for problems that the paper's five-block system does not cover."""

from ..._base.errors import InputError
from ..._base.fields import Fields
from ..._discrete.model.model import Model
from ..._step.orders.orders import admits_state_last


def check_liftable(model: Model, point: Fields) -> None:
    is_scalar = model.state.layout.plain and model.control.layout.plain and not model.state.anatomy
    if not (is_scalar and admits_state_last(model.linearise(point))):
        raise InputError(
            "lifted=True needs the paper's setting: a convex linear-quadratic problem with a "
            "control in the whole domain, an L2 cost and no control bounds"
        )

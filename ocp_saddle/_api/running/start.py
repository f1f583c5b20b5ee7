"""The first iterate of a run, in units that are measured at that point."""

import numpy as np

from ..._base.fields import ActiveSet, Fields
from ..._discrete.model.arrangement import CONTROL, STATE
from ..._discrete.model.first_guess import check_finite, first_point
from ..._discrete.model.model import Model
from ..._discrete.model.units import calibrate, needs_calibration
from ..._homotopy.iterate import Iterate, control_active_set
from ..._pde.newton import Simulator
from .restart import Restart


def first_iterate(model: Model, restart: Restart | None = None) -> Iterate:
    if restart is not None:
        if needs_calibration(model):
            check_finite(model, x := restart.point(model))
            calibrate(model, x)
        return restart.iterate(model)
    f, u, _ = model.guess
    x = first_point(model, f, u, np.zeros_like(u))
    if needs_calibration(model):
        x = _calibrated(model, x)
    values = check_finite(model, x)
    on_control = control_active_set(model.control, x.f, values.gradient.f)
    active = ActiveSet(on_control, np.zeros(len(u), dtype=np.int8))
    return Iterate(x, x.p, np.zeros_like(u), active, values)


def _calibrated(model: Model, x: Fields) -> Fields:
    """At the state of the first control, as a zero state can hide a coefficient or a coupling."""
    check_finite(model, x)
    if not model.linear_pde:
        with Simulator(model) as simulator:
            x = simulator.solve(x) or x
    units = model.arrangement.unit_of_entries
    f, u = x.f * units(CONTROL), x.u * units(STATE)
    calibrate(model, x)
    return first_point(model, f / units(CONTROL), u / units(STATE), x.p)

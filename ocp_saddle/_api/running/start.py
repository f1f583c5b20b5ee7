"""The homotopy's first iterate, in units that are measured at that point."""

import numpy as np

from ..._base.fields import ActiveSet, Fields
from ..._discrete.model.arrangement import CONTROL, STATE
from ..._discrete.model.first_guess import check_finite, first_point
from ..._discrete.model.model import Model
from ..._discrete.model.units import Calibration, calibration, needs_calibration
from ..._homotopy.iterate import Iterate, control_active_set
from ..._pde.newton import Simulator
from ..._verdict.groups import Groups
from .restart import Restart

# The factor by which a group of unknowns must have grown or shrunk for the units to be measured
# again, at the price of about one step; and by which they must then differ for a fresh start.
_MOVED, _STALE = 30.0, 30.0
_MOST_RENEWALS = 5  # more might go round in circles


def first_iterate(model: Model, restart: Restart | None = None) -> Iterate:
    if restart is None:
        f, u, _ = model.guess
        x = first_point(model, f, u, np.zeros_like(u))
        return _cold(model, _calibrated(model, x) if needs_calibration(model) else x)
    if needs_calibration(model):
        check_finite(model, x := restart.point(model))
        if (measured := calibration(model, x)).way_out is not None:
            return _cold(model, _calibrated(model, x))
        measured.apply(model)
    return restart.iterate(model)


def _cold(model: Model, x: Fields) -> Iterate:
    values = check_finite(model, x)
    on_control = control_active_set(model.control, x.f, values.gradient.f)
    active = ActiveSet(on_control, np.zeros(len(x.u), dtype=np.int8))
    return Iterate(x, x.p, np.zeros_like(x.u), active, values)


def _calibrated(model: Model, x: Fields) -> Fields:
    """At the state of the first control, as a zero state can hide a coefficient or a coupling.

    No step leaves a point at which a violated constraint is flat, so the start moves off that.
    """
    check_finite(model, x)
    measured = calibration(model, x := _simulated(model, x))
    if measured.way_out is not None:
        x = x.plus(measured.way_out)
        x = _simulated(model, x._replace(f=model.control.clip(x.f)))
        measured = calibration(model, x)
    return _converted(model, x, measured)


def _simulated(model: Model, x: Fields) -> Fields:
    if model.linear_pde:
        return x
    with Simulator(model) as simulator:
        return simulator.solve(x) or x


def _converted(model: Model, x: Fields, measured: Calibration) -> Fields:
    units = model.arrangement.unit_of_entries
    f, u = x.f * units(CONTROL), x.u * units(STATE)
    measured.apply(model)
    return first_point(model, f / units(CONTROL), u / units(STATE), np.zeros_like(u))


class UnitWatch:
    """Under a nonlinear PDE, a control's effect grows with the amplitudes beside it."""

    def __init__(self, model: Model, start: Fields) -> None:
        self._model, self._renewals = model, 0
        self._measured_at = self._sizes(start) if self._is_needed else np.zeros(0)

    @property
    def _is_needed(self) -> bool:
        model = self._model
        return not model.linear_pde and needs_calibration(model) and self._renewals < _MOST_RENEWALS

    def _sizes(self, x: Fields) -> np.ndarray:
        control, state = Groups(self._model.control), Groups(self._model.state)
        of_state = state.typical(state.centred(x.u))[~state.is_number]
        return np.concatenate([control.typical(x.f)[control.is_number], of_state])

    def has_moved(self, x: Fields) -> bool:
        """Far, from where the units were measured."""
        if not self._is_needed:
            return False
        now, then = self._sizes(x), self._measured_at
        return bool(np.any((now > _MOVED * then) | (then > _MOVED * now)))

    def measure(self, x: Fields) -> Calibration | None:
        """New units, if the present ones are stale. It replaces the linearisation."""
        self._measured_at = self._sizes(x)
        old, measured = self._model.arrangement.units, calibration(self._model, x)
        new = measured.units
        controls = [
            np.ravel(new.controls[i] * new.entries.get(i, 1.0) / (unit * old.entries.get(i, 1.0)))
            for i, unit in enumerate(old.controls)
        ]
        constraints = np.append(new.constraints / old.constraints, 1.0) ** 0.5
        changes = (np.concatenate(controls), new.fields / old.fields, constraints)
        return measured if any(x.max() > _STALE * x.min() for x in changes) else None

    def renew(self, x: Fields, measured: Calibration) -> Iterate:
        """A start at x, in the new units."""
        x, self._renewals = _converted(self._model, x, measured), self._renewals + 1
        self._measured_at = self._sizes(x)
        return _cold(self._model, x)

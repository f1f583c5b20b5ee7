"""Tells one problem from another, so that a checkpoint resumes only its own.

Checkpoints store these numbers, so their names and the wave are part of the format.
"""

import numpy as np
from dolfinx import fem

from .._base.algebra import Array, dot, total
from .._base.fields import Fields
from .model import Model
from .nodal import coordinates


def fingerprint(model: Model) -> dict[str, float]:
    """Numbers that change with the problem's forms and data, but not with the number of ranks."""
    control, state, comm = model.control, model.state, model.comm
    wave_f, wave_u = (_wave(x, model.extent) for x in (model.forms.control, model.forms.state))
    u = np.where(state.free, state.clip(wave_u), model.dirichlet_values)
    values = model.evaluate(Fields(control.clip(wave_f), u, wave_u**2 * state.free))
    parts = {
        "objective by control": (values.objective_by_f, wave_f),
        "objective by state": (values.objective_by_u, wave_u),
        "PDE by control": (values.gradient.f - values.objective_by_f * control.free, wave_f),
        "PDE by state": (values.gradient.u - values.objective_by_u * state.free, wave_u),
        "PDE": (values.gradient.p, wave_u),
        "Dirichlet data": (model.dirichlet_values, wave_u),
        "lower control bound": (control.lower, wave_f),
        "upper control bound": (control.upper, wave_f),
        "lower state bound": (state.lower, wave_u),
        "upper state bound": (state.upper, wave_u),
    }
    numbers = {"free nodes": total(comm, state.free * wave_u)}
    for name, (nodal, wave) in parts.items():
        # Negative entries count twice their size: nothing cancels, yet a change of sign shows.
        nodal = np.where(np.isfinite(nodal), nodal, 0.0)
        numbers[name] = dot(comm, np.maximum(nodal, -2.0 * nodal), wave)
    return numbers


def _wave(function: fem.Function, extent: float) -> Array:
    """Positive, and without the symmetries that a mesh may have."""
    x = coordinates(function) / extent
    return 0.6 + 0.3 * np.sin(x @ np.array([3.0, 5.0, 7.0]) + 1.0)

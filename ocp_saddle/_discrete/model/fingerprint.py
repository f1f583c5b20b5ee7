"""Tells one problem from another, so that a checkpoint resumes only its own.

Checkpoints store these numbers, so their names and the wave are part of the format. They are in
the user's units.
"""

import numpy as np

from ..._base.algebra import Array, dot, total
from ..._base.fields import Fields
from ..._base.layout import Layout
from ..input.unknowns import Slot
from ..spaces.pieces import components
from ..spaces.values import coordinates
from .arrangement import ADJOINT, CONTROL, STATE
from .model import Model


def fingerprint(model: Model) -> dict[str, float]:
    """Numbers that change with the problem's forms and data, but not with the number of ranks."""
    control, state, comm, unknowns = (
        model.control,
        model.state,
        model.comm,
        model.statement.unknowns,
    )
    of_f, of_u, of_p = map(model.arrangement.unit_of_entries, (CONTROL, STATE, ADJOINT))
    wave_f = _waves(control.layout, unknowns.controls, model.extent)
    wave_u = _waves(state.layout, [unknowns.state], model.extent)
    inner, fixed_values = model.equations.inner, model.equations.dirichlet_values
    u = np.where(state.free, state.clip(wave_u / of_u), fixed_values)
    point = Fields(control.clip(wave_f / of_f), u, wave_u**2 * inner / of_p)
    values = model.evaluate(point)
    parts = {
        "objective by control": (values.objective_by_f / of_f, wave_f),
        "objective by state": (values.objective_by_u / of_u, wave_u),
        "PDE by control": (
            (values.gradient.f - values.objective_by_f * control.free) / of_f,
            wave_f,
        ),
        "PDE by state": ((values.gradient.u - values.objective_by_u * state.free) / of_u, wave_u),
        "PDE": (values.gradient.p * inner / of_p, wave_u),
        "Dirichlet data": (fixed_values * of_u, wave_u),
        "lower control bound": (control.lower * of_f, wave_f),
        "upper control bound": (control.upper * of_f, wave_f),
        "lower state bound": (state.lower * of_u, wave_u),
        "upper state bound": (state.upper * of_u, wave_u),
    }
    if model.equations.ties is not None:
        parts["Dirichlet controls"] = (model.tied_to_controls(point).u * of_u, wave_u)
    numbers = {"free nodes": total(comm, state.free * wave_u)}
    for name, (nodal, wave) in parts.items():
        # Negative entries count twice their size: nothing cancels, yet a change of sign shows.
        nodal = np.where(np.isfinite(nodal), nodal, 0.0)
        numbers[name] = dot(comm, np.maximum(nodal, -2.0 * nodal), wave)
    for k, value in enumerate(model.constraint_values(point)[: len(model.statement.constraints)]):
        bounds = np.nan_to_num(model.structure.constraints[k][1:], posinf=0.0, neginf=0.0)
        numbers |= {f"constraint {k}": float(value), f"bounds {k}": float(bounds @ [1.0, np.pi])}
    if (times := model.at.clock.times) is not None:
        numbers["times"] = float(np.abs(times) @ np.arange(1, len(times) + 1))
    return numbers


def _waves(layout: Layout, slots: list[Slot], extent: float) -> Array:
    """Positive, and without the symmetries that a mesh may have. Zero beyond the slots' parts."""
    waves = np.zeros(layout.sizes[0])
    for index, slot in enumerate(slots):
        part = layout.parts[index]
        phase = np.arange(float(part.sizes[0]))
        if not slot.is_constant:
            phase = (coordinates(slot.function) / extent) @ np.array([3.0, 5.0, 7.0])
            for shift, component in enumerate(components(slot.space)):
                phase[component.own] += shift
        shifts = 1.0 + np.arange(part.steps)[:, None] / part.steps
        layout.by_step(waves, index)[:] = 0.6 + 0.3 * np.sin(phase + shifts)
    return waves

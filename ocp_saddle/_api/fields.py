"""Turns the loop's last point into the Functions of a result."""

from typing import Any

import numpy as np
from dolfinx import fem

from .._base.algebra import Array
from .._base.fields import Fields
from .._discrete.model import Model
from .._discrete.nodal import write


def result_fields(model: Model, x: Fields, multipliers: tuple[Array, Array]) -> dict[str, Any]:
    """By the names of `Result`. The multipliers, of control and state, come in assembled."""
    fields: dict[str, Any] = {
        "control": _like(model.forms.control, x.f, "control"),
        "state": _like(model.forms.state, x.u, "state"),
        "adjoint": _like(model.forms.state, x.p, "adjoint"),
    }
    for name, nodes, multiplier in (
        ("control", model.control, multipliers[0]),
        ("state", model.state, multipliers[1]),
    ):
        density = multiplier / nodes.lumped
        for suffix, nodal in (("multiplier", density), ("active", np.sign(density))):
            fields[f"{name}_{suffix}"] = _like(fields[name], nodal, f"{name}_{suffix}")
        fields[f"{name}_bounds"] = tuple(
            _like(fields[name], side, f"{name}_bound") for side in (nodes.lower, nodes.upper)
        )
    return fields


def _like(function: fem.Function, values: Array, name: str) -> fem.Function:
    return write(fem.Function(function.function_space, name=name), values)

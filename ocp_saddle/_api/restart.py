"""All that a solve needs to go on from another: after a change, a refinement or a checkpoint."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._base.algebra import Array
from .._base.fields import ActiveSet
from .._discrete.model import Model
from .._discrete.nodal import owned, write
from .._discrete.start import check_finite, first_point
from .._homotopy.iterate import Iterate, control_active_set

# Checkpoints store the fields under these names.
_ON_CONTROL = ("control", "control_active")
_ON_STATE = ("state", "adjoint", "state_multiplier", "state_active")
# Interpolation gives 1 between two active nodes and 1/2 at the edge of an active set. A threshold
# below 1/2 would start the finer mesh with a larger set, and one above with a smaller.
_STILL_ACTIVE = 0.75


@dataclass
class Restart:
    """Fields as Functions, so that they can be stored and interpolated.

    `lam` is that of an unfinished run; `refined` marks the solution of the next coarser mesh.
    """

    fields: dict[str, fem.Function]
    lam: float | None = None
    refined: bool = False

    @classmethod
    def empty(cls, state: fem.Function, control: fem.Function) -> "Restart":
        spaces = dict.fromkeys(_ON_CONTROL, control.function_space)
        spaces |= dict.fromkeys(_ON_STATE, state.function_space)
        return cls({name: fem.Function(space, name=name) for name, space in spaces.items()})

    @classmethod
    def of(cls, model: Model, iterate: Iterate, lam: float | None) -> "Restart":
        restart = cls.empty(model.forms.state, model.forms.control)
        (f, u, p), active = iterate.x, iterate.active
        values = (f, active.f, u, p, iterate.nu / model.state.lumped, active.u)
        for function, nodal_values in zip(restart.fields.values(), values, strict=True):
            write(function, nodal_values)
        restart.lam = lam
        return restart

    def __getitem__(self, name: str) -> Array:
        return owned(self.fields[name])

    def iterate(self, model: Model) -> Iterate:
        f = np.where(model.control.free, self["control"], model.guess.f)
        x = first_point(model, f, self["state"], self["adjoint"])
        sides = []
        for nodes, name in ((model.control, "control_active"), (model.state, "state_active")):
            side = (np.sign(self[name]) * (np.abs(self[name]) > _STILL_ACTIVE)).astype(np.int8)
            sides.append(side * np.isfinite(nodes.bound_at(side, 0.0)))
        active = ActiveSet(*sides)
        if not model.linear_quadratic:
            x = x._replace(f=model.control.bound_at(active.f, x.f))
        nu = self["state_multiplier"] * model.state.lumped * (active.u != 0)
        return Iterate(x, x.p, nu, active, check_finite(model, x))


def cold_start(model: Model) -> Iterate:
    f, u, _ = model.guess
    x = first_point(model, f, u, np.zeros_like(u))
    values = check_finite(model, x)
    on_control = control_active_set(model.control, x.f, values.gradient.f)
    active = ActiveSet(on_control, np.zeros(len(u), dtype=np.int8))
    return Iterate(x, x.p, np.zeros_like(u), active, values)

"""All that a solve needs to go on from another: after a change, a refinement or a checkpoint."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array, total
from ..._base.fields import ActiveSet, Fields
from ..._discrete.forms.statement import Statement
from ..._discrete.model.arrangement import ADJOINT, STATE
from ..._discrete.model.first_guess import check_finite, first_point
from ..._discrete.model.model import Model
from ..._discrete.spaces.pieces import owned_size
from ..._discrete.spaces.stored import Stored
from ..._homotopy.iterate import Iterate

# Checkpoints store the fields under these names.
_ON_STATE = ("state", "adjoint", "state_multiplier", "state_active")
_ON_CONSTRAINTS = ("constraint_multiplier", "constraint_active")
# Interpolation gives 1 between two active nodes and 1/2 at the edge of an active set. A threshold
# below 1/2 would start the finer mesh with a larger set, and one above with a smaller.
_STILL_ACTIVE = 0.75


def _control_name(index: int) -> str:
    return f"control{index or ''}"


@dataclass
class Restart:
    """In the user's units and spaces, so that it can be stored and interpolated.

    `lam` is that of an unfinished run; `refined` marks the solution of the next coarser mesh.
    `interior` marks a point of the barrier, whose multipliers are not zero on any bounded node.
    """

    fields: dict[str, Stored]
    times: Array | None
    lam: float | None = None
    refined: bool = False
    interior: bool = False
    by_homotopy: bool = False
    first_objective: float | None = None  # of a layout, whose gap is measured by its fall
    experiments: int = 1

    @classmethod
    def empty(cls, statement: Statement) -> "Restart":
        shapes = {}
        for index, slot in enumerate(statement.unknowns.controls):
            space, steps = slot.space, statement.control_steps(index)
            shape = (None, steps, slot.given.value.size) if slot.is_constant else None
            for name in (_control_name(index), f"{_control_name(index)}_active"):
                shapes[name] = shape or (space, steps, owned_size(space))
        space = statement.state.function_space
        shapes |= dict.fromkeys(_ON_STATE, (space, statement.steps, owned_size(space)))
        if statement.constraints:
            shapes |= dict.fromkeys(_ON_CONSTRAINTS, (None, 1, len(statement.constraints)))
        fields = {name: Stored(space, np.zeros(shape)) for name, (space, *shape) in shapes.items()}
        times = statement.time and statement.time.grid
        return cls(fields, times, experiments=statement.experiment_count)

    def by_experiment(self, name: str) -> Array:
        """A view of the values, with a first axis for the experiments. That of a shared field has
        the length one."""
        values, count = self.fields[name].values, self.experiments if name in _ON_STATE else 1
        return values.reshape(count, len(values) // count, values.shape[1])

    @classmethod
    def of(
        cls, model: Model, x: Fields, nu: Array, active: ActiveSet, lam: float | None
    ) -> "Restart":
        """`nu` is the state's multiplier, assembled."""
        restart, arrangement = cls.empty(model.statement), model.arrangement
        restart.lam, values = lam, {}
        for index, rows in enumerate(arrangement.controls_of(x.f)):
            values[_control_name(index)] = rows
            values[f"{_control_name(index)}_active"] = control_sides(model, active.f, index)
        unit = arrangement.unit_of_entries(STATE)
        adjoint = x.p * model.equations.inner * arrangement.unit_of_entries(ADJOINT)
        on_state = (x.u * unit, adjoint, nu / unit / model.state.lumped, active.u)
        values |= {
            n: arrangement.state.by_step(v, 0) for n, v in zip(_ON_STATE, on_state, strict=True)
        }
        count = len(model.statement.constraints)
        for name, whole in zip(_ON_CONSTRAINTS, (nu / unit, active.u), strict=True):
            values[name] = arrangement.border(whole)[:count]
        for name, stored in restart.fields.items():
            stored.values[:] = (
                model.comm.bcast(values[name]) if stored.space is None else values[name]
            )
        return restart

    def control(self, index: int, comm: MPI.Comm) -> Array:
        """This rank's entries, with a row for each step."""
        space, values = self.fields[_control_name(index)]
        return values if space is not None or comm.rank == 0 else values[:, :0]

    def prices(self) -> Array:
        """Of the user's constraints."""
        stored = self.fields.get(_ON_CONSTRAINTS[0])
        return np.zeros(0) if stored is None else stored.values[0]

    def _own(self, model: Model, name: str) -> Array:
        space, values = self.fields[name]
        return values if space is not None or model.comm.rank == 0 else values[:, :0]

    def point(self, model: Model) -> Fields:
        """The adjoint is left at zero in the rows that are not the PDE's."""
        arrangement, structure = model.arrangement, model.structure
        names = map(_control_name, range(arrangement.control_count))
        f = arrangement.joined_controls([self._own(model, name) for name in names])
        f = np.where(model.control.free, f, model.guess.f)
        u, p = (self.fields[name].values.copy() for name in ("state", "adjoint"))
        for space in structure.pinned:
            modes = np.vstack([space.loaded, space.balanced])
            p -= space.amounts(model.comm, p, modes) @ modes
        p = arrangement.joined_state(p, ADJOINT) * model.equations.inner
        return first_point(model, f, arrangement.joined_state(u), p)

    def iterate(self, model: Model) -> Iterate:
        x, arrangement, state = self.point(model), model.arrangement, model.state
        on_u, nu = np.zeros((2, len(x.u)))
        arrangement.state.by_step(on_u, 0)[:] = self.fields["state_active"].values
        arrangement.state.by_step(nu, 0)[:] = self.fields["state_multiplier"].values
        nu *= state.lumped
        arrangement.border(on_u)[:] = arrangement.border(state.lower == state.upper)
        if count := len(model.statement.constraints):
            for name, whole in zip(_ON_CONSTRAINTS, (nu, on_u), strict=True):
                arrangement.border(whole)[:count] = self._own(model, name)[0]
        sides = []
        for nodes, marks in ((model.control, self._control_marks(model, x.f)), (state, on_u)):
            side = (np.sign(marks) * (np.abs(marks) > _STILL_ACTIVE)).astype(np.int8)
            sides.append(side * np.isfinite(nodes.bound_at(side, 0.0)))
        active = ActiveSet(*sides)
        stays_inside = self.refined and self.interior
        if not (model.linear_quadratic or stays_inside):
            x = x._replace(f=model.control.bound_at(active.f, x.f))
        nu = nu * arrangement.unit_of_entries(STATE) * ((active.u != 0) | stays_inside)
        x = _with_other_multipliers(model, x, nu)
        return Iterate(x, x.p, nu, active, check_finite(model, x))

    def _control_marks(self, model: Model, f: Array) -> Array:
        arrangement, marks = model.arrangement, np.zeros_like(f)
        layout = arrangement.control
        for index in range(arrangement.control_count):
            layout.by_step(marks, index)[:] = self._own(model, f"{_control_name(index)}_active")
        for plus, minus in layout.twins:
            split, marks[minus] = model.control.free[minus], -marks[plus]
            for own in (plus, minus):
                marks[own] = np.where(
                    split, np.where(f[own] > 0, marks[own].clip(0), -1), marks[own]
                )
        return marks


def control_sides(model: Model, sides: Array, index: int) -> Array:
    """By step: where a control is at the user's bounds. The zeros of an L1 term are none."""
    layout, twin = model.arrangement.control, model.arrangement.twin_of.get(index)
    own = layout.by_step(sides, index)
    if twin is None:
        return own
    signed = np.maximum(own, 0) - np.maximum(layout.by_step(sides, twin), 0)
    return np.where(layout.by_step(model.control.free, twin), signed, own)


def _with_other_multipliers(model: Model, x: Fields, nu: Array) -> Fields:
    """Those of constraints and of Dirichlet controls follow from their own columns of K."""
    diagonal, border = model.equations.diagonal, model.state.border
    if diagonal is None:
        return x
    p = x.p.copy()
    p[border] = -nu[border] / diagonal[border]
    if total(model.comm, tied := (diagonal != 0) & ~border):
        p[tied] = -(model.evaluate(x._replace(p=p.copy())).gradient.u + nu)[tied] / diagonal[tied]
    return x._replace(p=p)

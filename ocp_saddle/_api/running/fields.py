"""Turns the loop's last point into the Functions and Constants of a result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.algebra import Array, times, total
from ..._base.fields import Fields
from ..._discrete.compat.fem import LastingConstant
from ..._discrete.forms.statement import Statement
from ..._discrete.forms.terms.points import PointTerm
from ..._discrete.input.unknowns import Slot, all_values
from ..._discrete.model.arrangement import ADJOINT, STATE
from ..._discrete.model.model import Model
from ..._discrete.spaces.pieces import field_names
from ..._discrete.spaces.values import write
from ..._io.solution import Description, Fit, Snapshot
from .restart import control_sides


class Trajectory:
    """All steps of a result, as arrays in the user's units. It outlives the model."""

    def __init__(self, model: Model, x: Fields, multipliers: tuple[Array, Array]) -> None:
        """The multipliers, of control and state, come in assembled."""
        self._statement, arrangement = model.statement, model.arrangement
        unit, rows = arrangement.unit_of_entries(STATE), arrangement.state.by_step
        adjoint = x.p * model.equations.inner * arrangement.unit_of_entries(ADJOINT)
        self._state, self._adjoint = rows(x.u * unit, 0), rows(adjoint, 0)
        self._level_null_spaces(model, x)
        self._state_multiplier = rows(multipliers[1] / unit / model.state.lumped, 0)
        self._state_bounds = [
            rows(b, 0) for b in (model.maker.state.lower, model.maker.state.upper)
        ]
        self._controls, self._first_guesses = arrangement.controls_of(x.f), model.data.controls
        self._initial = arrangement.starts(x)
        self._control_multipliers, self._control_bounds = [], []
        for index in range(arrangement.control_count):
            loads = control_sides(model, multipliers[0], index) / arrangement.control_unit(index)
            self._control_multipliers.append(loads / model.maker.true_mass(index))
            self._control_bounds.append(model.maker.given_bounds(index))
        self._description = _description(model, x)

    def _level_null_spaces(self, model: Model, x: Fields) -> None:
        """State and adjoint get the mean zero along the modes that leave them undetermined."""
        structure, weights = model.structure, model.equations.constraint_weights(x)
        for mode, own in structure.net_loads:
            self._adjoint += np.outer(weights[own] / model.at.clock.weights, mode)
        for space in structure.null_spaces:
            for rows, modes in ((self._state, space.idle), (self._adjoint, space.balanced)):
                if len(modes):
                    masses = np.array([times(model.at.mass, mode) for mode in modes])
                    gram, sums = (model.comm.allreduce(masses @ y.T) for y in (modes, rows))
                    rows -= np.linalg.solve(gram, sums).T @ modes

    def members_in(self, experiment: int) -> dict[str, Any]:
        """Those of a `Result` that depend on the experiment, by name."""
        at, count = partial(self.at, experiment), self._statement.experiment_count
        fits = tuple(fit.part(experiment, count) for fit in self._description.fits)
        return vars(at(self._statement.period)) | {
            "snapshots": self._statement.time and at,
            "description": replace(self._description, fits=fits),
        }

    def at(self, experiment: int, n: int) -> Snapshot:
        """At t_n. Step 0 has the initial state, and no multipliers."""
        statement, row, counts = self._statement, max(n - 1, 0), float(n > 0)

        def on_state(values: Array, name: str) -> fem.Function:
            return like_slot(statement.unknowns.state, values, name)

        controls = []
        for index, given in enumerate(statement.unknowns.controls):
            steady = statement.steady[index]
            own = 0 if steady else row
            values = self._controls[index][own] if n or steady else self._first_guesses[index]
            density = self._control_multipliers[index][own] * (1.0 if steady else counts)
            sides = tuple(
                like_slot(given, b[own], "control_bound") for b in self._control_bounds[index]
            )
            controls.append(
                (
                    like_slot(given, values, "control"),
                    like_slot(given, density, "control_multiplier"),
                    like_slot(given, np.sign(density), "control_active"),
                    sides,
                )
            )
        control, multiplier, active, bounds = (
            [entry[role] for entry in controls] if statement.listed else controls[0][role]
            for role in range(4)
        )
        row += experiment * statement.period
        density = self._state_multiplier[row] * counts
        lower, upper = (on_state(side[row], "state_bound") for side in self._state_bounds)
        return Snapshot(
            state=on_state(self._state[row] if n else self._initial[experiment], "state"),
            control=control,
            adjoint=on_state(self._adjoint[row] * counts, "adjoint"),
            state_multiplier=on_state(density, "state_multiplier"),
            control_multiplier=multiplier,
            state_active=on_state(np.sign(density), "state_active"),
            control_active=active,
            control_bounds=bounds,
            state_bounds=(lower, upper),
        )


def result_fields(model: Model, x: Fields, multipliers: tuple[Array, Array]) -> dict[str, Any]:
    """By the names of `Result`."""
    statement, arrangement = model.statement, model.arrangement
    trajectory, count = Trajectory(model, x, multipliers), len(statement.constraints)
    prices = model.comm.bcast(arrangement.border(multipliers[1])) / arrangement.units.constraints
    return trajectory.members_in(statement.experiment_count - 1) | {
        "constraint_values": model.constraint_values(x)[:count],
        "constraint_multipliers": prices[:count],
        "term_values": term_values(model, x),
        "statement": statement,
        "times": statement.time and statement.time.grid,
        "experiments": statement.experiments and statement.experiment_count,
        "members_in": statement.experiments and trajectory.members_in,
    }


def leave_in_unknowns(statement: Statement, result: Snapshot) -> None:
    """Write the result's state and controls into the user's Functions and Constants."""
    found = [*(result.control if statement.listed else [result.control]), result.state]
    for given, values in zip((*statement.controls, statement.state), found, strict=True):
        all_values(given)[:] = all_values(values)


def term_values(model: Model, x: Fields) -> Array:
    """Of the objective's terms, in the order in which the user has listed them."""
    objective, at = model.forms.objective, model.at
    values, controls = np.zeros(len(objective.places)), model.arrangement.controls_of(x.f)
    for _ in model.arrangement.visit(x) if objective.terms else ():
        for weight, term in objective.weighted(at):
            values[objective.places[term]] += weight * term.value(at)
    for sparse in objective.sparse:
        prices = sparse.prices(at, model.statement.steady[sparse.index])
        values[objective.places[sparse]] = total(
            model.comm, prices * np.abs(controls[sparse.index])
        )
    return values


def _fit(term: PointTerm, model: Model, x: Fields) -> Fit:
    values = term.measured_and_fitted(model.at, model.arrangement.visit(x))
    return Fit(term.observed, *values, term.times)


def _description(model: Model, x: Fields) -> Description:
    statement, anatomy = model.statement, model.structure.anatomy
    misfits = model.forms.objective.of_kind(PointTerm)
    return Description(
        state_names=field_names(statement.state),
        state_kinds=anatomy.kinds if anatomy else ("scalar",),
        control_names=control_names(statement),
        steady=tuple(statement.steady),
        sparse=tuple(index in model.data.prices for index in range(len(statement.controls))),
        sensors=np.vstack([term.points for term in misfits]) if misfits else None,
        fits=tuple(_fit(term, model, x) for term in misfits),
    )


def control_names(statement: Statement) -> tuple[str, ...]:
    return tuple(
        getattr(control, "name", None) or ("control" + f"{index}" * statement.listed)
        for index, control in enumerate(statement.controls)
    )


def like_slot(slot: Slot, values: Array, name: str) -> Any:
    """A Constant's values are those of rank 0."""
    given, mesh = slot.given, slot.space.mesh
    if not slot.is_constant:
        return write(fem.Function(slot.space, name=name), values)
    return LastingConstant(
        mesh, np.array(mesh.comm.bcast(values), float).reshape(given.value.shape)
    )

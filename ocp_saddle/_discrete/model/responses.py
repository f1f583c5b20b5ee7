"""How the linearised PDE answers smooth controls and loads. The units are measured by these."""

from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, times
from ..._base.anatomy import PRESSURE
from ..._base.fields import Fields, Nodes
from ..._pde.solver import PdeSolver
from ..._problem.derivatives import Linearisation
from ..._problem.scales import is_regular
from .model import Model

_RTOL = 1e-3  # of the solves. A field that answers weakly needs them tighter than one norm does
_NUDGE = 1e-2  # of a field's size: its move to a second point. More may leave the forms' domain
# Of the effect that a control has once the state has moved: less is no effect at all. More would
# take a weak effect for none.
_DORMANT = 1e-4


class Lever(NamedTuple):
    """A control that is a field or a level, or one entry of a Constant."""

    part: int
    entry: int | None

    def mask(self, control: Nodes) -> Array:
        mask = np.zeros(len(control.free), dtype=bool)
        chosen = slice(None) if self.entry is None else slice(self.entry, self.entry + 1)
        control.layout.by_step(mask, self.part)[:, chosen] = True
        return mask & control.free


class Responses:
    """The answers are states, in the model's present units. It replaces the linearisation."""

    def __init__(self, model: Model, point: Fields) -> None:
        self._model, derivatives = model, model.linearise(point)
        control, state, anatomy = model.control, model.state, model.structure.anatomy
        self.levers = [
            Lever(index, entry)
            for index, part in enumerate(control.layout.parts)
            if part.twin_of is None
            for entry in (range(part.sizes[1]) if part.numbers else [None])
        ]
        k_squared = (np.pi / model.extent) ** 2
        self.costs = derivatives.H_ff.without_pde.at_wave_number(k_squared) / control.mass_diagonal
        self.observations = derivatives.H_uu.without_pde.field_sizes(k_squared)
        with PdeSolver(derivatives.K_core, state) as solver:
            self.to_loads = {  # the wave as a load, in each equation but the pressures'
                j: solver.solve(state.lumped * state.wave * self.on(j) * derivatives.inner, _RTOL)
                for j, kind in enumerate(anatomy.kinds if anatomy else ("scalar",))
                if kind != PRESSURE
            }
            self.regular = is_regular(state, self.to_loads.values())
            self.to_levers = self._to_waves(derivatives, solver)
            if not model.linear_pde:
                self._wake_dormant_levers(point, derivatives, solver)

    def on(self, field: int) -> Array | bool:
        """Which of the state's entries belong to that field."""
        labels = self._model.state.field
        return True if labels is None else labels == field

    def size(self, answer: Array) -> float:
        state = self._model.state
        return state.norm(answer) if self.regular else state.variation(answer)

    def _to_waves(self, derivatives: Linearisation, solver: PdeSolver) -> list[Array]:
        control, core = derivatives.control, ~derivatives.state.border
        loads = (times(derivatives.B, control.wave * x.mask(control)) for x in self.levers)
        return [solver.solve(load * core, _RTOL) for load in loads]

    def _wake_dormant_levers(
        self, point: Fields, derivatives: Linearisation, solver: PdeSolver
    ) -> None:
        """A modulus moves no state beside a zero amplitude, nor under a prescribed stretch. Its
        answer is zero or rounding. It gets the answer that it has once the state has moved."""
        moved = point._replace(u=point.u + _NUDGE * self._likely_move(point, derivatives))
        with np.errstate(all="ignore"):
            later = self._to_waves(self._model.linearise(moved), solver)
        for index, answer in enumerate(later):
            if self.size(self.to_levers[index]) < _DORMANT * self.size(answer) / _NUDGE:
                self.to_levers[index] = answer / _NUDGE

    def _likely_move(self, point: Fields, derivatives: Linearisation) -> Array:
        """Smooth, and in each field as large as that field varies, or as J asks if that is more."""
        state, move = derivatives.state, np.zeros_like(point.u)
        slopes = np.abs(self._model.evaluate(point).objective_by_u)
        for j, answer in self.to_loads.items():
            if state.floating is not None:
                answer = state.floating.modes.from_values(answer, state.steps)
            own = self.on(j) & state.free & ~state.border
            if not (size := state.norm(shape := answer * own)):
                continue
            varying = state.norm((point.u - state.mean(point.u * own) / state.mean(own)) * own)
            curvature = dot(state.comm, shape, times(derivatives.H_uu.without_pde.exact, shape))
            asked = dot(state.comm, slopes, np.abs(shape)) / curvature if curvature > 0 else 0.0
            move += (max(varying / size, asked) or np.sqrt(state.volume) / size) * shape
        return move

"""Where each unknown, at each step, lies in the solver's arrays, and in which units.

The controls follow one another. After them come the negative twins of those with an L1 term, and
the levels of pinned fields. After the state come the values of the constraints.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.algebra import Array, total
from ..._base.fields import Fields
from ..._base.layout import Layout, Part
from ..analysis.added_unknowns import Structure
from ..analysis.data import Data
from ..forms.assembly import Assembler
from ..forms.initial import at_start
from ..forms.prescribed import NodalMap
from ..forms.statement import Statement
from ..forms.terms.integral import IntegralTerm
from ..forms.terms.squared import SquaredTerm
from ..input.unknowns import Slot
from ..spaces.pieces import global_size, jacobi_interval, owned_size

CONTROL, STATE, ADJOINT = range(3)  # as in `Fields`


class Link(NamedTuple):
    """A slot's value is the sum of `factor` times these segments, in the units of its entries."""

    block: int
    segment: int
    factor: float


class Units(NamedTuple):
    """The user's values are the solver's times these. Those of unknowns are powers of two."""

    fields: Array
    equations: Array
    controls: Array  # and levels
    constraints: Array
    constraint_row: float  # the diagonal of K at their values
    entries: Mapping[int, Array]  # further factors for the entries of some Constants, by control


class Arrangement:
    def __init__(self, statement: Statement, at: Assembler, data: Data, structure: Structure):
        self._statement, self._at, self._data, self._structure = statement, at, data, structure
        self._unknowns, steps = statement.unknowns, statement.steps
        self.control_count = len(statement.controls)
        parts = [self._control_part(slot) for slot in self._unknowns.controls]
        parts += [self._numbers(1, steps) for _ in structure.levels]
        self.twin_of: dict[int, int] = {}  # the part that is subtracted from each control
        for index in data.prices:
            if total(at.comm, self.is_split(index)):
                self.twin_of[index] = len(parts)
                parts.append(parts[index]._replace(twin_of=index))
        with_shells = statement.forms.objective.of_kind(SquaredTerm | IntegralTerm)
        on_state = [slot.control is None for term in with_shells for slot in term.slots]
        initial = bool(statement.initial_controls)
        self.control = Layout(tuple(parts), not all(on_state) or (initial and any(on_state)))
        state = [_field(self._unknowns.state.space, steps, self._unknowns.mesh.topology.dim)]
        state += [self._numbers(len(structure.constraints), 1)] * bool(structure.constraints)
        self.state = Layout(tuple(state), any(on_state))
        self.layouts = (self.control, self.state, self.state)
        ones = np.ones(len(parts) - len(self.twin_of)), np.ones(len(structure.constraints))
        self.use(Units(structure.field_units, structure.equation_units, *ones, 1.0, {}))

    def _control_part(self, slot: Slot) -> Part:
        assert slot.control is not None
        statement = self._statement
        steps = statement.control_steps(slot.control)
        if slot.is_constant:
            return self._numbers(slot.given.value.size, steps)
        return _field(slot.space, steps, statement.forms.control_masses[slot.control].dimension)

    def _numbers(self, count: int, steps: int) -> Part:
        return Part((count * (self._at.comm.rank == 0), count), steps, numbers=True)

    def is_split(self, index: int) -> Array:
        """The nodes of a control with an L1 term at which both signs are allowed."""
        lower, upper = self._data.control_bounds[index]
        return (self._data.prices[index] > 0) & (lower < 0) & (upper > 0)

    def use(self, units: Units) -> None:
        self.units, anatomy = units, self._structure.anatomy
        self._links: dict[tuple[Slot, int], list[Link]] = {}
        self.state_unit: Any = 1.0  # for the entries of one step
        self.equation_unit: Any = 1.0
        if anatomy is not None:
            self.state_unit = units.fields[anatomy.field]
            self.equation_unit = units.equations[anatomy.field]
        self.entry_units = {index: self.on_first_rank(x) for index, x in units.entries.items()}
        of_pde = None if anatomy is None else (self.state_unit, self.equation_unit)
        self._at.set_units(of_pde, self.entry_units)

    def control_unit(self, part: int) -> Array:
        """For each entry of one step, or what broadcasts as that."""
        twin_of = self.control.parts[part].twin_of
        index = part if twin_of is None else twin_of
        return np.asarray(self.units.controls[index] * self.entry_units.get(index, 1.0))

    def unit_of_entries(self, block: int) -> Array:
        """For each entry of the controls, the state or the adjoint."""
        if block == CONTROL:
            units = np.ones(self.control.sizes[0])
            for index in range(len(self.control.parts)):
                self.control.by_step(units, index)[:] = self.control_unit(index)
            return units
        units = np.ones(self.state.sizes[0])
        self.state.by_step(units, 0)[:] = self.state_unit if block == STATE else self.equation_unit
        if block == STATE:
            self.border(units)[:] = self.on_first_rank(self.units.constraints)
        return units

    def border(self, values: Array) -> Array:
        """A view of the constraints' entries, which is empty except on rank 0."""
        return values[self.state.offsets[self._statement.steps] :]

    def on_first_rank(self, numbers: Any) -> Array:
        return np.asarray(numbers, dtype=float)[: None if self._at.comm.rank == 0 else 0]

    def links(self, slot: Slot, step: int) -> list[Link]:
        """Empty where the slot holds a control's step 0, or an initial value that is no control."""
        if (links := self._links.get((slot, step))) is None:
            links = self._links[slot, step] = self._find_links(slot, step)
        return links

    def _find_links(self, slot: Slot, step: int) -> list[Link]:
        if slot.control is not None:
            return self.control_links(slot.control, step, slot.lag)
        if self._at.clock.place(step)[1] > slot.lag:
            block = ADJOINT if slot is self._unknowns.adjoint else STATE
            return [Link(block, step - slot.lag - 1, 1.0)]
        initial = self._statement.initial_control
        return [] if initial is None else self.control_links(initial, 1)

    def control_links(self, index: int, step: int, lag: int = 0) -> list[Link]:
        """All experiments share the user's controls. Each has levels of its own."""
        steady = index < self.control_count and self._statement.steady[index]
        if index < self.control_count:
            step = self._at.clock.place(step)[1] - lag
        if step < 1 and not steady:
            return []
        signs = [(index, 1.0)] + [(self.twin_of[index], -1.0) for _ in {index} & set(self.twin_of)]
        unit, row = float(self.units.controls[index]), 0 if steady else step - 1
        return [Link(CONTROL, self.control.segments(j)[row], sign * unit) for j, sign in signs]

    def visit(self, point: Fields) -> Iterator[int]:
        """Each step in turn, with its data and unknowns in place."""
        for step in range(1, self._statement.steps + 1):
            self.go_to(point, step)
            yield step

    def go_to(self, point: Fields, step: int) -> None:
        """The steps are taken in turn from the first, at which the steady controls are written."""
        self._at.clock.set(step)
        for slot in self._unknowns.slots:
            if step > 1 and slot.control is not None and self._statement.steady[slot.control]:
                continue
            if links := self.links(slot, step):
                first, *twins = (x.factor * point[x.block][self._entries(x)] for x in links)
                values = sum(twins, first)
                if slot.control in self.entry_units:
                    values = values * self.entry_units[slot.control]
            elif slot.control is None:
                values = self._start() / self.state_unit
            else:
                values = self._data.controls[slot.control]
            self._at.write(slot, values)
        adjoint = point.p[self.state.entries(step - 1)]
        if self._structure.transfers:
            adjoint = adjoint * ~self._structure.tied
        self._at.write(self._unknowns.adjoint, adjoint)

    def _start(self) -> Array:
        """The current experiment's initial value in the user's units, from the slots' controls."""
        start = self._data.starts[self._at.clock.experiment]
        if (formulas := self._statement.initial_formulas) is None:
            return start
        with at_start(self._at.clock):
            return np.where(formulas.held, formulas.values(), start)

    def starts(self, point: Fields) -> Array:
        """The initial value of each experiment, in the user's units."""
        if (index := self._statement.initial_control) is not None:
            return np.broadcast_to(self.controls_of(point.f)[index], self._data.starts.shape)
        if self._statement.initial_formulas is None:
            return self._data.starts
        return np.array([self._start() for _ in self.visit(point) if self._at.clock.n == 1])

    def formulas_of(self, slot: Slot) -> NodalMap | None:
        """Those of the initial value, if the slot holds that value at the current step."""
        is_initial = slot.lag and slot.control is None and self._at.clock.n == 1
        return self._statement.initial_formulas if is_initial else None

    def _entries(self, link: Link) -> slice:
        return self.layouts[link.block].entries(link.segment)

    def add(self, loads: Sequence[Array], slot: Slot, values: Array, weight: float) -> None:
        """Add a derivative by the slot, at the current step, to those by the solver's unknowns."""
        for link in self.links(slot, self._at.clock.step):
            loads[link.block][self._entries(link)] += weight * link.factor * values
        if formulas := self.formulas_of(slot):
            with at_start(self._at.clock):
                by_controls = formulas.gradient(self._at, values / self.state_unit)
            for control, own in by_controls:
                self.add(loads, control, own, weight)

    def zeros(self) -> Fields:
        return Fields(*(np.zeros(layout.sizes[0]) for layout in self.layouts))

    def controls_of(self, f: Array) -> list[Array]:
        """In the user's units, with a row for each step."""
        values = [self.control.by_step(f, index) for index in range(self.control_count)]
        for index, twin in self.twin_of.items():
            values[index] = values[index] - self.control.by_step(f, twin)
        return [self.control_unit(index) * rows for index, rows in enumerate(values)]

    def joined_controls(self, values: Sequence[Array]) -> Array:
        """The other way round. One row stands for all, and levels are zero."""
        f = np.zeros(self.control.sizes[0])
        for index, rows in enumerate(values):
            self.control.by_step(f, index)[:] = rows / self.control_unit(index)
        for index, twin in self.twin_of.items():
            positive, negative = self.control.by_step(f, index), self.control.by_step(f, twin)
            negative[:] = np.maximum(-positive, 0.0) * self.is_split(index)
            positive += negative
        return f

    def joined_state(self, rows: Array, block: int = STATE) -> Array:
        """From the user's units. The constraints' entries are zero."""
        values = np.zeros(self.state.sizes[0])
        unit = self.state_unit if block == STATE else self.equation_unit
        self.state.by_step(values, 0)[:] = rows / unit
        return values


def _field(space: Any, steps: int, dimension: int) -> Part:
    sizes = (owned_size(space), global_size(space))
    return Part(sizes, steps, dimension, jacobi_interval(space))

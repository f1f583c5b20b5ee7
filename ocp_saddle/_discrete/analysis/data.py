"""The user's data at the start of a solve, in the user's units, with a row for each step."""

import numpy as np

from ..._base.algebra import Array, total
from ..._base.errors import InputError
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..input.unknowns import Slot
from ..spaces.values import owned


class Data:
    """It overwrites the unknowns, which the assembler restores."""

    def __init__(self, statement: Statement, at: Assembler) -> None:
        unknowns, clock = statement.unknowns, at.clock
        clock.set(0)
        self.controls = [own_values(slot).copy() for slot in unknowns.controls]  # first guesses
        self.adjoint = owned(unknowns.adjoint.function).copy()
        self.starts = self._starts(statement, at)  # for each experiment: initial value, or guess
        self.state = self.starts[-1]
        self.ties = statement.conditions.ties()
        self.dirichlet = np.empty((clock.steps, len(self.state)))
        for step in range(1, clock.steps + 1):
            clock.set(step)
            self.dirichlet[step - 1] = statement.conditions.values()
        self.state_bounds = statement.state_bounds.at_steps(clock, steady=False)
        self.control_bounds = [
            bounds.at_steps(clock, steady)
            for bounds, steady in zip(statement.control_bounds, statement.steady, strict=True)
        ]
        self.prices: dict[int, Array] = {}  # of |f|, for the controls that have an L1 term
        for term in statement.forms.objective.sparse:
            prices = term.prices(at, statement.steady[term.index])
            self.prices[term.index] = self.prices.get(term.index, 0.0) + prices

    def _starts(self, statement: Statement, at: Assembler) -> Array:
        initial, formulas = statement.initial, statement.initial_formulas
        if initial is None or initial.control is not None:
            index = statement.initial_control
            start = owned(statement.state).copy() if index is None else self.controls[index]
            return np.broadcast_to(start, (at.clock.experiments, len(start)))
        for slot in statement.unknowns.controls if formulas else ():
            at.write(slot, own_values(slot).copy())
        starts = []
        for experiment in range(at.clock.experiments):
            at.clock.set_at(experiment, 0)
            starts.append(initial.of_data() + (formulas.values() if formulas else 0.0))
        if total(at.comm, ~np.isfinite(starts)):
            raise InputError("the initial value holds NaN or infinity")
        return np.array(starts)


def own_values(slot: Slot) -> Array:
    """A view of what the user's object holds. A Constant's entries are rank 0's."""
    if not slot.is_constant:
        return owned(slot.function)
    return slot.given.value.reshape(-1)[: None if slot.space.mesh.comm.rank == 0 else 0]

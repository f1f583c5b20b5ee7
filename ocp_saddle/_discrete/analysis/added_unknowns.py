"""What the PDE and the constraints add to the user's unknowns, found once for a solve."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.algebra import Array, Scope, times, total
from ..._base.anatomy import Anatomy
from ..._base.errors import InputError
from ..compat.fem import is_scalar
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..forms.terms.functional import Functional
from ..input.constraints import interval
from ..spaces.masses import lumped_masses
from .data import Data
from .field_kinds import Dissection
from .null_spaces import Enclosure, find_enclosures, refuse_floating_solid

_MOST_DERIVED = 50  # steps of a flow that needs a constraint at each. Memory grows with the square


class Bounded(NamedTuple):
    functional: Functional
    lower: float
    upper: float


class Structure:
    """An enclosed flow is pinned at one node. If its level matters, that node's value is one more
    control, and the mean pressure a constraint. If controls move its net inflow, so is that."""

    def __init__(self, statement: Statement, at: Assembler, data: Data) -> None:
        self.fixed, self.tied, transfers = data.ties
        self.transfers = dict(transfers)  # those of levels come after the user's controls
        pairs = zip(statement.forms.constraints, statement.constraints, strict=True)
        self.constraints = [Bounded(functional, *interval(given)) for functional, given in pairs]
        self.enclosures: list[Enclosure] = []
        self.levels: list[Enclosure] = []
        self.fluxes: list[tuple[Enclosure, slice]] = []  # with their place among the constraints
        self.anatomy: Anatomy | None = None  # stays so for one plain scalar field
        self.field_units, self.equation_units = np.ones(1), np.ones(1)
        self.tie_sizes = np.zeros(0)  # for each row at one step, in the user's units
        if not is_scalar(statement.state.function_space) or transfers or self.constraints:
            with Scope() as scope:
                self._dissect(statement, at, data, scope)
        self.inner = ~(self.fixed | self.tied)

    def _dissect(self, statement: Statement, at: Assembler, data: Data, scope: Scope) -> None:
        unknowns, inner = statement.unknowns, ~(self.fixed | self.tied)
        guess = np.where(inner, data.state, data.dirichlet[-1])
        self._go_to(statement, at, data, guess)
        K = at.matrix(next(op for op in statement.forms.operators if op.columns is unknowns.state))
        found = scope.own(Dissection(statement.state, K, inner))
        refuse_floating_solid(statement, at, data, found)
        self.enclosures = find_enclosures(statement, at, data, found)
        self.field_units, self.equation_units = found.units()
        pinned = np.zeros_like(inner)
        for enclosure in self.enclosures:
            pinned |= enclosure.pinned
            self._close(statement, enclosure)
        lumped = lumped_masses(at.mass, found.field, len(found.kinds))[1]
        self.anatomy = found.anatomy(lumped, self.tied, pinned)
        units = self.field_units[found.field]
        sizes = times(found.magnitudes, units) / units
        mean = total(at.comm, sizes) / total(at.comm, np.ones_like(sizes))
        self.tie_sizes = np.where(sizes > 0, sizes, mean or 1.0) / 2

    @staticmethod
    def _go_to(statement: Statement, at: Assembler, data: Data, state: Array) -> None:
        at.clock.set(at.clock.steps)
        for slot in statement.unknowns.slots:
            if slot.control is None:
                at.write(slot, state)
            else:
                lower, upper = (side[-1] for side in data.control_bounds[slot.control])
                at.write(slot, np.fmin(np.fmax(data.controls[slot.control], lower), upper))

    def _close(self, statement: Statement, enclosure: Enclosure) -> None:
        if enclosure.level_matters:
            index = len(statement.controls) + len(self.levels)
            self.transfers[index] = sparse.csr_matrix(1.0 * enclosure.pinned[:, None])
            self.tied = self.tied | enclosure.pinned
            self.levels.append(enclosure)
            self._hold_at_zero(statement, "level", enclosure)
        else:
            self.fixed = self.fixed | enclosure.pinned
        if enclosure.binds:
            self.fluxes.append((enclosure, self._hold_at_zero(statement, "flux", enclosure)))

    def _hold_at_zero(self, statement: Statement, kind: str, enclosure: Enclosure) -> slice:
        if statement.steps > _MOST_DERIVED:
            cause = {
                "level": "the objective or a bound depends on its pressure's level",
                "flux": "a control changes its net inflow",
            }[kind]
            raise InputError(
                f"the flow is enclosed and {cause}, which is supported for up to {_MOST_DERIVED} "
                "steps: give it an open boundary, or fix the pressure at a node"
            )
        first = len(self.constraints)
        for step in range(1, statement.steps + 1):
            functional = copy(statement.forms.derived(kind, enclosure.component))
            functional.only_at = step
            self.constraints.append(Bounded(functional, 0.0, 0.0))
        return slice(first, len(self.constraints))

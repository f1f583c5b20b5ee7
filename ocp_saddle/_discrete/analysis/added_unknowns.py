"""What the PDE and the constraints add to the user's unknowns, found once for a solve."""

from copy import copy
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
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
from ..spaces.values import write
from .data import Data
from .field_kinds import Dissection
from .null_spaces import NullSpace, NullSpaceFinder, clipped_control, go_to

_MOST_DERIVED = 50  # steps of a PDE that needs a constraint at each. Memory grows with the square


class Bounded(NamedTuple):
    functional: Functional
    lower: float
    upper: float


class Structure:
    """A null space of K is pinned at one node for each mode. Each of its levels is then one more
    control, and each net load that the unknowns change is a constraint. So the problem stays the
    same, and K is regular. An enclosed pressure whose level matters also gets the mean zero.

    Other fields are pinned only on `pin_floating`: P_k does better with a singular K than with a
    control at a single node.
    """

    def __init__(
        self, statement: Statement, at: Assembler, data: Data, pin_floating: bool = False
    ) -> None:
        self._statement, self._pin_floating = statement, pin_floating
        self.fixed, self.tied, transfers = data.ties
        self.transfers = dict(transfers)  # those of levels come after the user's controls
        pairs = zip(statement.forms.constraints, statement.constraints, strict=True)
        self.constraints = [Bounded(functional, *interval(given)) for functional, given in pairs]
        self.pinned: list[NullSpace] = []
        self.floating: list[NullSpace] = []  # not pinned, so K is singular at the first guess
        self.levels: list[Array] = []  # the mode of each control that is added
        self.net_loads: list[tuple[Array, slice]] = []  # a mode, and its place in `constraints`
        self.lumped = np.zeros(0)  # the mass of one step, if there is a null space
        self.anatomy: Anatomy | None = None  # stays so for one plain scalar field
        self.field_units, self.equation_units = np.ones(1), np.ones(1)
        self.tie_sizes = np.zeros(0)  # for each row at one step, in the user's units
        is_plain = is_scalar(statement.state.function_space) and not (transfers or self.constraints)
        if not (is_plain and total(at.comm, self.fixed)):
            with Scope() as scope:
                self._dissect(at, data, scope, is_plain)
        self.inner = ~(self.fixed | self.tied)

    @property
    def enclosures(self) -> list[NullSpace]:
        return [space for space in self.pinned if space.is_pressure]

    @property
    def null_spaces(self) -> list[NullSpace]:
        """Those whose PDE has a solution, pinned or not."""
        return self.pinned + [space for space in self.floating if space.solvable]

    def _dissect(self, at: Assembler, data: Data, scope: Scope, is_plain: bool) -> None:
        statement, inner = self._statement, ~(self.fixed | self.tied)
        guess = np.where(inner, data.state, data.dirichlet[-1])
        controls = [clipped_control(data, index) for index in range(len(data.controls))]
        go_to(statement, at, guess, controls, at.clock.steps)
        operators = statement.forms.operators
        K = at.matrix(next(op for op in operators if op.columns is statement.unknowns.state))
        found = scope.own(Dissection(statement.state, K, inner))
        units, pinned = found.units(), np.zeros_like(inner)
        for space in NullSpaceFinder(statement, at, data, found, guess).null_spaces():
            if self._is_to_pin(space):
                pinned |= space.pinned
                self._pin(space, found.first_component(space.field))
            else:
                self.floating.append(space)
        self.lumped = lumped_masses(at.mass, found.field, len(found.kinds))[1]
        if is_plain and not self.pinned:
            return
        self.field_units, self.equation_units = units
        self.anatomy = found.anatomy(self.lumped, self.tied, pinned)
        unit = self.field_units[found.field]
        sizes = times(found.magnitudes, unit) / unit
        mean = total(at.comm, sizes) / total(at.comm, np.ones_like(sizes))
        self.tie_sizes = np.where(sizes > 0, sizes, mean or 1.0) / 2

    def _is_to_pin(self, space: NullSpace) -> bool:
        """An unsolvable PDE keeps all its rows, so that the run can prove it infeasible."""
        is_wanted = space.solvable and self._pin_floating
        is_affordable = not space.binds or self._statement.steps <= _MOST_DERIVED
        return space.is_pressure or (is_wanted and is_affordable)

    def _pin(self, space: NullSpace, component: int) -> None:
        statement = self._statement
        self.pinned.append(space)
        if len(space.levels):
            self.tied = self.tied | space.pinned
        else:
            self.fixed = self.fixed | space.pinned
        for mode in space.levels:
            index = len(statement.controls) + len(self.levels)
            self.transfers[index] = sparse.csr_matrix((mode * space.pinned)[:, None])
            self.levels.append(mode)
            if space.is_pressure:
                self._hold_at_zero(self._of_enclosure("level", component))
        for mode in space.loaded:
            load = self._of_enclosure("flux", component) if space.is_pressure else self._load(mode)
            self.net_loads.append((mode, self._hold_at_zero(load)))

    def _of_enclosure(self, kind: str, component: int) -> Functional:
        if self._statement.steps > _MOST_DERIVED:
            cause = {
                "level": "the objective or a bound depends on its pressure's level",
                "flux": "a control changes its net inflow",
            }[kind]
            raise InputError(
                f"the flow is enclosed and {cause}, which is supported for up to {_MOST_DERIVED} "
                "steps, over all experiments: give it an open boundary, or fix the pressure at a "
                "node"
            )
        return self._statement.forms.derived(kind, component)

    def _load(self, mode: Array) -> Functional:
        """The PDE with the mode as its test function."""
        statement, pde = self._statement, self._statement.forms.pde
        weights = write(fem.Function(statement.state.function_space), mode)
        form = ufl.replace(pde, {pde.arguments()[0]: weights})
        return Functional([(form, False)], "constraint", statement.unknowns, statement.time)

    def _hold_at_zero(self, functional: Functional) -> slice:
        """At each step."""
        first = len(self.constraints)
        for step in range(1, self._statement.steps + 1):
            functional = copy(functional)
            functional.only_at = step
            self.constraints.append(Bounded(functional, 0.0, 0.0))
        return slice(first, len(self.constraints))

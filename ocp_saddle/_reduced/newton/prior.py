"""The preconditioner P of the reduced Hessian: the controls' own cost or prior.

The data then add a part of low rank, whatever the mesh. A floor or a damping like a mass matrix
would destroy that, so P has a floor only where the cost has none. A few Constants have no useful
cost, and get their dense block of the Hessian itself.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._base.algebra import Array, Scope, add_diagonal, ratio, scale, times, total
from ..._base.explicit import is_exact
from ..._base.fields import Nodes
from ..._pde.on_arrays import applied
from ..._plan.reduced import MOST_DENSE
from ..._problem.curvature import Curvature
from ..._step.schur.definite import Effort
from ..._step.schur.parts import Twins, definite_inverse

Operator = Callable[[Array], Array]

_NO_COST = 1e-8  # of the data's curvature: a cost below this counts as none, and gets this floor
_SEMINORM_FLOOR = 1e-2  # of an H1 seminorm on the longest wave, for the constants that it misses
# Of the curvatures of Constants: what rounding leaves uncertain. More would slow a fit whose
# Constants have nearly the same effect; less would follow noise where they have the same.
_NOISE = 1e-13
# The error of a mass matrix's inverse under `time`, once bounds act. Their changes restart
# the solves, so less costs products with the mass matrix and saves hardly any with the Hessian.
_CRUDE = 0.1


def dense_entries(control: Nodes) -> Array:
    """The entries of all Constants if they are few, and else those of the steady ones."""
    layout, chosen = control.layout, np.zeros(len(control.free), dtype=bool)
    for most_steps in (control.steps, 1):
        parts = [i for i, p in enumerate(layout.parts) if p.numbers and p.steps <= most_steps]
        if sum(layout.parts[i].sizes[1] * layout.parts[i].steps for i in parts) <= MOST_DENSE:
            for index in parts:
                layout.by_step(chosen, index)[:] = True
            break
    return chosen & control.free


class DenseBlock:
    """The Hessian's rows and columns of a few entries, which lie on rank 0."""

    def __init__(self, control: Nodes, product: Operator, f: Array) -> None:
        self.entries = dense_entries(control)
        places = np.flatnonzero(self.entries)
        self.count = control.comm.bcast(len(places))
        self.is_all = self.count == control.count
        H = np.zeros((len(places), len(places)))
        self.couplings = np.zeros((self.count, len(f)))  # the same rows, in the other columns
        for k in range(self.count):
            unit = np.zeros(len(f))
            unit[places[k : k + 1]] = 1.0
            H[k : k + 1] = (row := product(unit))[places]
            self.couplings[k] = np.nan_to_num(row) * ~self.entries
        H, squares = np.nan_to_num(H + H.T) / 2, f[places] ** 2
        own = np.abs(np.diag(H))
        # A Constant without any effect is measured by the others: each at its present size, or
        # in its unit if that gives less, as it does for one that is nearly zero.
        by_others = ratio(np.max(own * squares, initial=0.0) or 1.0, squares)
        by_others = np.minimum(by_others, np.max(own, initial=0.0) or np.inf)
        self.floor = _NOISE * (own + by_others)
        self.floor[self.floor == 0] = 1.0
        self.diagonal = own + self.floor
        roots = np.sqrt(self.diagonal)
        values, vectors = np.linalg.eigh(H / roots / roots[:, None])
        values[(values < 0) & (values > -np.sqrt(_NOISE))] = 0.0
        vectors *= roots[:, None]
        self.matrix = (vectors * values) @ vectors.T
        self.absolute = (vectors * np.abs(values)) @ vectors.T

    def inverse(self, free: Array, shift: Array) -> Array:
        """Of the absolute value plus the floor and `shift`, on the `free` entries."""
        result, kept = np.zeros_like(self.matrix), np.ix_(free, free)
        block = (self.absolute + np.diag(self.floor + shift))[kept]
        roots = np.sqrt(np.diag(block))
        result[kept] = np.linalg.inv(block / roots / roots[:, None]) / roots / roots[:, None]
        return result


class Prior(Scope):
    """The cost's convex model with its floor, on the entries that are not dense."""

    def __init__(
        self, control: Nodes, cost: Curvature, product: Operator, extent: float, factorise: bool
    ) -> None:
        super().__init__()
        self.cost, self._control, self._factorise = cost, control, factorise
        self._entries = control.free & ~dense_entries(control)
        self._is_empty = total(control.comm, self._entries) == 0
        self._floor = np.zeros(len(control.free))
        if not self._is_empty:
            self._floor = self._floor_of(product, (np.pi / extent) ** 2) * self._entries
        self._inverse: tuple[Array, Array, Operator] | None = None
        self._scope = self.own(Scope())

    def _floor_of(self, product: Operator, k_squared: float) -> Array:
        control, cost = self._control, self.cost
        floor = cost.boost + np.zeros(len(control.free))
        if cost.stiff:
            on_wave = cost.at_wave_number(k_squared)
            floor += _SEMINORM_FLOOR * on_wave * (cost.mass_part <= _NO_COST * on_wave)
        density = cost.diagonal / control.lumped
        is_weak = self._entries & (density <= _NO_COST * control.mean(density))
        for j in np.flatnonzero(control.by_field(is_weak)):
            own = self._entries & (True if control.field is None else control.field == j)
            wave = control.wave * own
            curvature = abs(total(control.comm, wave * product(wave))) / control.norm(wave) ** 2
            floor += _NO_COST * (curvature or 1.0) * control.lumped * (is_weak & own)
        return floor

    @cached_property
    def diagonal(self) -> Array:
        return self.cost.diagonal * self._entries + self._floor

    def times(self, f: Array) -> Array:
        if self._is_empty:
            return np.zeros(len(f))
        return times(self.cost.model, f * self._entries) * self._entries + self._floor * f

    def inverse(self, free: Array, shift: Array) -> Operator:
        """Of P + diag(shift) on the `free` entries. It lasts until another is asked for."""
        if self._is_empty:
            return np.zeros_like
        free, shift = free & self._entries, shift * self._entries if shift.any() else np.zeros(1)
        last = self._inverse
        same = last and np.array_equal(last[0], free) and np.array_equal(last[1], shift)
        if last is None or total(self._control.comm, not same):
            self._scope.close()
            self._inverse = last = (free, shift, self._made(free, shift))
        return last[2]

    def _made(self, free: Array, added: Array) -> Operator:
        control, cost, own = self._control, self.cost, self._scope.own
        placeholder = np.where(self.diagonal > 0, self.diagonal, 1.0)
        shift, kept, twins = self._floor + added, free, None
        if control.layout.twins:
            twins = own(Twins(control, shift + _NOISE * placeholder, free, placeholder))
            shift, kept = twins.shift, twins.movable
        matrix = scale(own(cost.model.copy()), kept, kept)
        add_diagonal(matrix, np.where(kept, shift, placeholder))
        # The factors of A give A^T M^-1 A exactly, but only with no node held and nothing added.
        is_changed = total(control.comm, (added != 0) | (free != self._entries)) > 0
        whole = self._factorise and (is_changed or is_exact(cost.model))
        effort = Effort(factorise_operator=whole, factorise_root=self._factorise)
        if is_changed and control.steps > 1:
            effort = replace(effort, chebyshev_error=_CRUDE)
        inverse = definite_inverse(matrix, control, cost, effort)
        if twins is None:
            own(inverse)
        else:
            twins.children[""], inverse = inverse, twins
        inverse.set_up("control_")
        return lambda load: applied(inverse, load * free, control.mass) * free

"""The Dirichlet conditions: which nodes they fix, and which they tie to a control."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from ..._base.algebra import TINY, Array, largest, total
from ..._base.errors import InputError
from ..compat.fem import basis_at, is_continuous, reference_element, set_dirichlet_values
from ..compat.mesh import cell_dofs
from ..spaces.describe import appears_in, terminals
from ..spaces.pieces import (
    Path,
    component_paths,
    entries_of,
    global_entries,
    global_size,
    piece,
    read_components,
)
from ..spaces.values import SpaceData, owned, write
from .unknowns import Slot, Unknowns, all_values, stand_in_for

_SOURCE = "ocp_saddle_source"


@dataclass(frozen=True)
class Source:
    """What `ocp.dirichlet` was given, where the condition holds only a copy of its values."""

    data: SpaceData
    path: Path  # of the subspace on which the condition holds
    copy: fem.Function
    live: bool  # each solve evaluates `data` into `copy` anew

    def attach_to(self, condition: Any) -> Any:
        vars(condition)[_SOURCE] = self
        return condition


def source_of(condition: Any) -> Source | None:
    return vars(condition).get(_SOURCE)


def dirichlet_data(
    function: fem.Function, bcs: list[Any], refresh: list[Any] | None = None
) -> tuple[Array, Array]:
    """The prescribed values, zero elsewhere, and where they are prescribed.

    Live conditions read their sources anew, and so do those in `refresh`.
    """
    values, fixed = np.zeros_like(function.x.array), np.zeros(function.x.array.shape, dtype=bool)
    for condition in bcs:
        source = source_of(condition)
        if source and (source.live or any(condition is other for other in refresh or ())):
            write(source.copy, source.data.values())
        set_dirichlet_values(values, condition)
        fixed[condition.dof_indices()[0]] = True
    size = len(owned(function))
    return values[:size], fixed[:size]


class Formula(NamedTuple):
    """One component of the state, as an expression in the controls, at the `held` nodes."""

    path: Path
    expression: Any
    held: Array


class Ties(NamedTuple):
    """At `tied` nodes the state is the Dirichlet value plus the sum of T f over the controls.

    Where a `Formula` holds, both are zero, and the state is that formula's value.
    """

    fixed: Array
    tied: Array
    transfers: dict[int, sparse.csr_matrix]  # T, by control: own rows, and global columns


class Conditions:
    def __init__(self, bcs: list[Any], unknowns: Unknowns) -> None:
        self._bcs, self._unknowns, self._comm = bcs, unknowns, unknowns.mesh.comm
        self._state = unknowns.state.function
        varying = unknowns.varying
        controls = [slot.given for slot in unknowns.controls]
        self._refreshed = []
        for position, condition in enumerate(bcs):
            given = source.data.sources if (source := source_of(condition)) else []
            controlled = appears_in(given, *controls)
            if any(unknowns.holds(x) and not appears_in(controls, x) for x in terminals(given)):
                raise InputError(
                    f"the value of bcs[{position}] depends on the state or a last step"
                )
            if controlled or appears_in(given, *varying):
                self._refreshed.append(condition)
        last = np.full(len(self._state.x.array), -1)
        for position, condition in enumerate(bcs):
            last[condition.dof_indices()[0]] = position
        self._last = last[: len(owned(self._state))]  # the condition that holds at each entry
        self.formulas = list(self._formulas())
        self._by_formula = np.any([self._last < -1, *(x.held for x in self.formulas)], axis=0)

    def _components(self, source: Source) -> Iterator[tuple[Path, Any]]:
        paths = [p for p in component_paths(self._state.function_space) if _within(p, source.path)]
        return zip(paths, source.data.sources, strict=True)

    def _formulas(self) -> Iterator[Formula]:
        """The values in Constants that are controls, unless one matrix T serves for all steps."""
        for position, source in enumerate(map(source_of, self._bcs)):
            for path, given in self._components(source) if source else ():
                used = [slot for slot in self._unknowns.controls if appears_in(given, slot.given)]
                if not used or not all(slot.is_constant for slot in used):
                    continue
                held, own = (
                    np.zeros(len(self._last), bool),
                    piece(self._state.function_space, path).own,
                )
                held[own] = self._last[own] == position
                varies = appears_in(given, *self._unknowns.varying)
                if (varies or not _is_affine(given, used)) and total(self._comm, held):
                    yield Formula(path, given, held)

    def values(self) -> Array:
        """The Dirichlet values at the current step. The caller first sets the controls to zero."""
        values = dirichlet_data(self._state, self._bcs, self._refreshed)[0]
        return np.where(self._by_formula, 0.0, values)

    def ties(self) -> Ties:
        """Which nodes are fixed, and which follow a control. Overwrites the controls with zero."""
        last, transfers, formulas = self._last, {}, [x.expression for x in self.formulas]
        for slot in self._unknowns.controls:
            _entries(slot)[:] = 0.0
        offset, tied = self.values(), self._by_formula.copy()
        for slot in self._unknowns.controls if self._bcs else ():
            T = self._of_numbers(slot, offset) if slot.is_constant else self._of_field(slot, last)
            T.eliminate_zeros()
            if total(self._comm, T.nnz) or appears_in(formulas, slot.given):
                assert slot.control is not None
                transfers[slot.control] = T
                tied |= np.diff(T.indptr) > 0
        return Ties((last >= 0) & ~tied, tied, transfers)

    def _of_numbers(self, slot: Slot, offset: Array) -> sparse.csr_matrix:
        numbers = _entries(slot)

        def change(values: Array) -> Array:
            numbers[:] = values
            return self.values() - offset

        trial = -0.7 - np.arange(len(numbers)) / np.pi
        at_trial = change(trial)
        columns = [sparse.csr_matrix(change(unit)[:, None]) for unit in np.eye(len(numbers))]
        T, numbers[:] = sparse.hstack(columns, format="csr"), 0.0
        size = largest(self._comm, np.nan_to_num(np.abs(at_trial) + np.abs(offset)))
        if total(self._comm, np.abs(T @ trial - at_trial) > TINY * size):
            raise InputError("a Dirichlet value must be smooth in a Constant that is a control")
        return T

    def _of_field(self, slot: Slot, last: Array) -> sparse.csr_matrix:
        T = sparse.csr_matrix((len(last), global_size(slot.space)))
        plain = [condition for condition in self._bcs if source_of(condition) is None]
        # DOLFINx hides which entries a condition copies, so fill the control with their numbers.
        before = dirichlet_data(self._state, plain)[0]
        _entries(slot)[:] = global_entries(slot.space) + 1.0
        read = np.nan_to_num(dirichlet_data(self._state, plain)[0] - before)
        _entries(slot)[:] = 0.0
        for position, condition in enumerate(self._bcs):
            if (source := source_of(condition)) is None:
                rows = np.flatnonzero((last == position) & (read > 0))
                entries = (np.ones(len(rows)), (rows, read[rows].astype(np.int64) - 1))
                T += sparse.csr_matrix(entries, shape=T.shape)
                continue
            for path, given in self._components(source):
                if appears_in(given, slot.given):
                    T += self._interpolation(slot, given, path, last == position)
        return T

    def _interpolation(self, slot: Slot, given: Any, path: Path, held: Array) -> sparse.csr_matrix:
        """The matrix that evaluates one component of a control at the held nodes of `path`."""
        if (chosen := read_components(given, slot.function)) is None:
            raise InputError(
                f"a Dirichlet value may be the control {slot.given.name!r} or its components, "
                "but no other expression of it"
            )
        source = piece(slot.space, component_paths(slot.space)[chosen[0]])
        target = piece(self._state.function_space, path)
        if not is_continuous(source.space):
            raise InputError("a Dirichlet control must be continuous: use degree 1 or 2")
        in_cells = entries_of(target, cell_dofs(target.space))
        rows, first = np.unique(in_cells, return_index=True)
        rows, first = rows[rows < len(held)], first[rows < len(held)]
        cells, nodes = np.divmod(first[held[rows]], in_cells.shape[1])
        weights = basis_at(source.space, reference_element(target.space).points)[nodes]
        columns = global_entries(slot.space)[entries_of(source, cell_dofs(source.space)[cells])]
        where = (np.repeat(rows[held[rows]], weights.shape[1]), columns.ravel())
        shape = (len(held), global_size(slot.space))
        return sparse.csr_matrix((weights.ravel(), where), shape=shape)


def _is_affine(expression: Any, constants: list[Slot]) -> bool:
    """Whether its derivatives by these Constants are free of them."""
    expand, functions = ufl.algorithms.expand_derivatives, [slot.function for slot in constants]
    expression = ufl.replace(expand(expression), {x.given: stand_in_for(x) for x in constants})
    slopes = [ufl.derivative(expression, x.function, ufl.Coefficient(x.space)) for x in constants]
    return not appears_in([expand(slope) for slope in slopes], *functions)


def _within(path: Path, outer: Path) -> bool:
    return path[: len(outer)] == outer


def _entries(slot: Slot) -> Array:
    return all_values(slot.given)

"""Assembles compiled forms at one step, and keeps their matrices for the length of a solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..._base.algebra import (
    Array,
    Scope,
    broadcast,
    filtered,
    from_csr,
    scale,
    summed,
)
from ..._base.algebra.storage import forget_local_numbers
from ..._base.parallel import on_any_rank
from ..compat.fem import assemble_matrix, is_scalar
from ..input.checks import numbered_alike
from ..input.clock import Clock
from ..input.unknowns import Slot, Unknowns, all_values
from ..spaces.pieces import global_size
from ..spaces.values import assemble_vector, owned
from .derivatives import Compiled


class Block(NamedTuple):
    """A second derivative, or one of the PDE, at one step."""

    rows: Slot
    columns: Slot
    matrix: PETSc.Mat
    constant: bool  # is the same at every point
    has_diagonal: bool  # its sparsity pattern holds the whole diagonal
    stand_in: PETSc.Mat | None = None  # if the matrix is a shell


class Identity(NamedTuple):
    """Matrices with one `place` share their storage. An equal `version` means equal entries."""

    place: Hashable
    version: Hashable | None  # None if the entries may differ at each assembly


class _Kept(NamedTuple):
    matrix: PETSc.Mat
    rows: Slot | None
    columns: Slot | None


class Assembler(Scope):
    """Forms read the point from the user's Functions, so closing this restores their values.

    It takes and gives the state and the PDE's rows in the solver's units, and a Constant's entries
    on rank 0.
    """

    def __init__(
        self, unknowns: Unknowns, clock: Clock, mass: fem.Form, steady: Sequence[bool] = ()
    ) -> None:
        """`steady` says for each control whether it is the same at all steps."""
        super().__init__()
        self._steady = {
            slot: np.zeros(0)  # the values that were written last
            for slot in unknowns.slots
            if steady and slot.control is not None and steady[slot.control]
        }
        self._changes = dict.fromkeys(self._steady, 0)  # how often those values have changed
        self._reads: dict[Compiled, list[Slot]] = {}
        self._versions: dict[Hashable, Hashable] = {}  # of the kept matrices
        self.unknowns, self.clock, self._mass_form = unknowns, clock, mass
        self.comm: MPI.Comm = unknowns.mesh.comm
        self._has_ghosts = self.comm.size > 1
        self._own_entries = {x: owned(x.function) for x in (*unknowns.slots, unknowns.adjoint)}
        self._kept: dict[Hashable, _Kept] = {}
        self.callback(self._destroy_kept)
        self.latest = self.own(Scope())  # lasts until the next linearisation
        self.remembered: dict[Hashable, Any] = {}  # by the terms, for as long
        self._loads: dict[int, fem.Function] = {}
        self._units: tuple[Array, Array] | None = None  # of the state, and of the adjoint
        self._entry_units: dict[int, Array] = {}
        space = unknowns.state.space
        self._like_state = {id(space): is_scalar(space)}  # whether a space is numbered alike
        given = (all_values(slot.given) for slot in (*unknowns.controls, unknowns.state))
        self._given = [(values, values.copy()) for values in given]
        self.callback(self.restore)

    def restore(self) -> None:
        """Put the user's values back into the state and the controls."""
        for values, given in self._given:
            np.copyto(values, given)

    def _destroy_kept(self) -> None:
        for kept in self._kept.values():
            kept.matrix.destroy()

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The state's mass matrix."""
        return self.own(self.mass_of(self._mass_form))

    def mass_of(self, form: Any) -> PETSc.Mat:
        """A new matrix."""
        matrix = assemble_matrix(form)
        return matrix if form.function_spaces[0].element.num_sub_elements == 0 else _lean(matrix)

    def set_units(self, units: tuple[Array, Array] | None, of_entries: dict[int, Array]) -> None:
        """Powers of two, by which the solver's values are multiplied to give the user's: for state
        and adjoint; and by control, for the entries of Constants, which `write` does not apply."""
        old, entries = self._units or (1.0, 1.0), self._entry_units
        self._units = units and (units[0] / old[0], units[1] / old[1])
        self._entry_units = {
            i: np.divide(of_entries.get(i, 1.0), entries.get(i, 1.0)) for i in entries | of_entries
        }
        for matrix, rows, columns in self._kept.values():
            self._in_units(matrix, rows, columns)
        self._units, self._entry_units = units, of_entries

    def _unit(self, slot: Slot | None) -> Array | None:
        if slot is not None and slot.control is not None:
            return self._entry_units.get(slot.control)
        if self._units is None or slot is None:
            return None
        return self._units[slot is self.unknowns.adjoint]

    def _in_units(self, matrix: PETSc.Mat, rows: Slot | None, columns: Slot | None) -> PETSc.Mat:
        left, right = self._unit(rows), self._unit(columns)
        return matrix if left is None and right is None else scale(matrix, left, right)

    def write(self, slot: Slot, values: Array) -> None:
        if slot.is_constant:
            values = broadcast(self.comm, values, slot.given.value.size)
            slot.function.x.array.reshape(-1, len(values))[:] = values
        else:
            unit = self._unit(slot)
            self._own_entries[slot][:] = values if unit is None else values * unit
            if self._has_ghosts:
                slot.function.x.scatter_forward()
        if slot in self._steady:
            differs = not np.array_equal(values, self._steady[slot])
            if differs if slot.is_constant else on_any_rank(self.comm, differs):
                self._steady[slot] = values.copy()
                self._changes[slot] += 1

    def scalar(self, form: fem.Form) -> float:
        return float(summed(self.comm, fem.assemble_scalar(form)))

    def vector(self, compiled: Compiled) -> Array:
        space = compiled.spaces[0]
        if id(space) not in self._loads:
            self._loads[id(space)] = fem.Function(space)
        return self.loads_on(compiled.rows, assemble_vector(compiled.form, self._loads[id(space)]))

    def loads_on(self, slot: Slot | None, loads: Array) -> Array:
        """From those on the slot's Function."""
        if slot is not None and slot.is_constant:
            sums = summed(self.comm, loads.reshape(-1, slot.given.value.size).sum(axis=0))
            loads = sums if self.comm.rank == 0 else sums[:0]
        unit = self._unit(slot)
        return loads if unit is None else loads * unit

    def kept(
        self, key: Hashable, rows: Slot | None, columns: Slot | None, make: Callable[[], PETSc.Mat]
    ) -> PETSc.Mat:
        """A matrix that is made once a solve, in the user's units."""
        if key not in self._kept:
            self._kept[key] = _Kept(self._in_units(make(), rows, columns), rows, columns)
        return self._kept[key].matrix

    def owned_by(
        self, scope: Scope, matrix: PETSc.Mat, rows: Slot | None, columns: Slot | None
    ) -> PETSc.Mat:
        """Takes a new matrix from the user's units to the solver's."""
        return scope.own(self._in_units(matrix, rows, columns))

    def reads(self, derivative: Compiled) -> list[Slot]:
        """The unknowns that it depends on."""
        if derivative not in self._reads:
            slots = (*self.unknowns.slots, self.unknowns.adjoint)
            data = {id(x) for x in derivative.data}
            self._reads[derivative] = [slot for slot in slots if id(slot.function) in data]
        return self._reads[derivative]

    def identity(self, derivative: Compiled) -> Identity:
        """Of its matrix at the current step and point."""
        slots = self.reads(derivative)
        if not all(slot in self._steady for slot in slots):
            return Identity((derivative, self.clock.step), None)
        version = tuple(self._changes[slot] for slot in slots)
        return Identity((derivative, self.clock.key(derivative.data)), version)

    def matrix(self, derivative: Compiled) -> PETSc.Mat:
        """One that depends on steady controls alone is shared by all steps with the same data.
        Any other is assembled into the storage of its step."""
        rows, columns = derivative.rows, derivative.columns
        key, version = self.identity(derivative)
        before, self._versions[key] = self._versions.get(key), version
        if key in self._kept and (version is None or version != before):
            matrix = self._assembled(derivative, self._kept[key].matrix)
            return self._in_units(matrix, rows, columns)
        return self.kept(key, rows, columns, lambda: self._assembled(derivative))

    def block(self, derivative: Compiled, scope: Scope | None = None) -> Block:
        """With a `scope`, what `matrix` has returned stays as it is, unless it is constant."""
        rows, columns = derivative.rows, derivative.columns
        assert rows is not None and columns is not None
        if scope is None or derivative.constant:
            matrix = self.matrix(derivative)
        else:
            matrix = scope.own(self._in_units(self._assembled(derivative), rows, columns))
        return Block(rows, columns, matrix, derivative.constant, derivative.everywhere)

    def _assembled(self, derivative: Compiled, result: PETSc.Mat | None = None) -> PETSc.Mat:
        """Into a new matrix, or over an earlier `result`."""
        rows, columns = derivative.rows, derivative.columns
        sums = [self._summation(s) if s and s.is_constant else None for s in (rows, columns)]
        if sums == [None, None]:
            return self._by_cells(derivative, result)
        # A Constant's rows and columns are the sums of those of all cells.
        matrix = self._stage(derivative, "cells", partial(self._by_cells, derivative))
        if sums[0] is None:
            return matrix.matMult(sums[1], result)
        if sums[1] is not None:
            matrix = self._stage(derivative, "columns", partial(matrix.matMult, sums[1]))
        return sums[0].transposeMatMult(matrix, result)

    def _stage(self, derivative: Compiled, name: str, make: Callable[..., PETSc.Mat]) -> PETSc.Mat:
        """Work space that all steps share. PETSc repeats a product only with the same factors."""
        if (key := (derivative, name)) in self._kept:
            return make(self._kept[key].matrix)
        return self.kept(key, None, None, lambda: make(None))

    def _by_cells(self, derivative: Compiled, result: PETSc.Mat | None) -> PETSc.Mat:
        """A sparsity pattern costs about as much as assembly, so take the mass's where it fits."""
        if result is not None:
            return assemble_matrix(derivative.form, result)
        fits = derivative.everywhere and not derivative.across_facets
        fits = fits and all(map(self._is_like_state, derivative.spaces))
        if fits and derivative.mass_factor is not None:
            matrix = self.mass.copy()
            matrix.scale(derivative.mass_factor.of(derivative.data))
        else:
            matrix = assemble_matrix(derivative.form, self.mass.duplicate() if fits else None)
        of_constant = any(s and s.is_constant for s in (derivative.rows, derivative.columns))
        if of_constant or not derivative.constant:
            return matrix  # it may be assembled again
        is_plain = all(map(is_scalar, derivative.spaces))
        return forget_local_numbers(matrix) if is_plain else _lean(matrix)

    def _is_like_state(self, space: Any) -> bool:
        if id(space) not in self._like_state:
            state = self.unknowns.state.space
            are_scalar = is_scalar(state) and is_scalar(space)
            self._like_state[id(space)] = are_scalar and numbered_alike(space, state)
        return self._like_state[id(space)]

    def _summation(self, slot: Slot) -> PETSc.Mat:
        """From a Constant's entries to those of its Function."""

        def make() -> PETSc.Mat:
            count, size = slot.given.value.size, len(owned(slot.function))
            csr = (np.ones(size), np.arange(size) % count, np.arange(size + 1))
            sizes = ((size, global_size(slot.space)), (count * (self.comm.rank == 0), count))
            return from_csr(sparse.csr_matrix(csr, shape=(size, count)), sizes, self.comm)

        return self.kept(slot, None, None, make)


def _lean(matrix: PETSc.Mat) -> PETSc.Mat:
    """In its place: DOLFINx stores a zero for each pair of components that a form leaves apart."""
    with Scope() as scope:
        return filtered(scope.own(matrix), lambda i, j, values: (values != 0) | (i == j))

"""Assembles compiled forms at one step, and keeps their matrices for the length of a solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..._base.algebra import Array, Scope, filtered, from_csr, scale
from ..compat.fem import assemble_matrix, is_scalar
from ..input.clock import Clock
from ..input.unknowns import Slot, Unknowns, all_values
from ..spaces.pieces import global_size
from ..spaces.values import assemble_vector, owned, same_numbering, write
from .derivatives import Compiled


class Block(NamedTuple):
    """A second derivative, or one of the PDE, at one step."""

    rows: Slot
    columns: Slot
    matrix: PETSc.Mat
    constant: bool  # is the same at every point
    has_diagonal: bool  # its sparsity pattern holds the whole diagonal
    stand_in: PETSc.Mat | None = None  # if the matrix is a shell


class _Kept(NamedTuple):
    matrix: PETSc.Mat
    rows: Slot | None
    columns: Slot | None


class Assembler(Scope):
    """Forms read the point from the user's Functions, so closing this restores their values.

    It takes and gives the state and the PDE's rows in the solver's units, and a Constant's entries
    on rank 0.
    """

    def __init__(self, unknowns: Unknowns, clock: Clock, mass: fem.Form) -> None:
        super().__init__()
        self.unknowns, self.clock, self._mass_form = unknowns, clock, mass
        self.comm: MPI.Comm = unknowns.mesh.comm
        self._kept: dict[Hashable, _Kept] = {}
        self.callback(self._destroy_kept)
        self.latest = self.own(Scope())  # lasts until the next linearisation
        self.remembered: dict[Hashable, Any] = {}  # by the terms, for as long
        self._loads: dict[int, fem.Function] = {}
        self._units: tuple[Array, Array] | None = None  # of the state, and of the adjoint
        self._entry_units: dict[int, Array] = {}
        space = unknowns.state.space
        self._like_state = [space] * is_scalar(space)  # spaces that are numbered alike
        for slot in unknowns.controls:
            if self._like_state and is_scalar(slot.space) and same_numbering(slot.space, space):
                self._like_state.append(slot.space)
        for values in (all_values(slot.given) for slot in (*unknowns.controls, unknowns.state)):
            self.callback(np.copyto, values, values.copy())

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
            numbers = self.comm.bcast(values)
            slot.function.x.array.reshape(-1, len(numbers))[:] = numbers
        else:
            unit = self._unit(slot)
            write(slot.function, values if unit is None else values * unit)

    def scalar(self, form: fem.Form) -> float:
        return float(self.comm.allreduce(fem.assemble_scalar(form)))

    def vector(self, compiled: Compiled) -> Array:
        space = compiled.spaces[0]
        if id(space) not in self._loads:
            self._loads[id(space)] = fem.Function(space)
        return self.loads_on(compiled.rows, assemble_vector(compiled.form, self._loads[id(space)]))

    def loads_on(self, slot: Slot | None, loads: Array) -> Array:
        """From those on the slot's Function."""
        if slot is not None and slot.is_constant:
            sums = self.comm.allreduce(loads.reshape(-1, slot.given.value.size).sum(axis=0))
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

    def matrix(self, derivative: Compiled) -> PETSc.Mat:
        """A constant one is shared by all steps with the same data. Any other is assembled into
        the storage of its step."""
        rows, columns = derivative.rows, derivative.columns
        key = (
            derivative,
            self.clock.key(derivative.data) if derivative.constant else self.clock.step,
        )
        if key in self._kept and not derivative.constant:
            if not any(slot is not None and slot.is_constant for slot in (rows, columns)):
                matrix = assemble_matrix(derivative.form, self._kept[key].matrix)
                return self._in_units(matrix, rows, columns)
            self._kept.pop(key).matrix.destroy()
        return self.kept(key, rows, columns, lambda: self._new_matrix(derivative))

    def block(self, derivative: Compiled, scope: Scope | None = None) -> Block:
        """With a `scope`, what `matrix` has returned stays as it is, unless it is constant."""
        rows, columns = derivative.rows, derivative.columns
        assert rows is not None and columns is not None
        if scope is None or derivative.constant:
            matrix = self.matrix(derivative)
        else:
            matrix = scope.own(self._in_units(self._new_matrix(derivative), rows, columns))
        return Block(rows, columns, matrix, derivative.constant, derivative.everywhere)

    def _new_matrix(self, derivative: Compiled) -> PETSc.Mat:
        """A sparsity pattern costs about as much as assembly, so take the mass's where it fits."""
        alike = all(any(V is W for W in self._like_state) for V in derivative.spaces)
        fits = alike and derivative.everywhere and not derivative.across_facets
        matrix = assemble_matrix(derivative.form, self.mass.duplicate() if fits else None)
        if derivative.constant and not all(map(is_scalar, derivative.spaces)):
            matrix = _lean(matrix)
        with Scope() as scope:
            if derivative.columns is not None and derivative.columns.is_constant:
                matrix = scope.own(matrix).matMult(self._summation(derivative.columns))
            if derivative.rows is not None and derivative.rows.is_constant:
                matrix = self._summation(derivative.rows).transposeMatMult(scope.own(matrix))
        return matrix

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

"""Assembles compiled forms at a point, and keeps their matrices for the length of a solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from .._base.algebra import Array, Scope, add, diagonal_matrix
from .._base.fields import Fields
from .compat.fem import assemble_matrix
from .derivatives import Compiled, Unknowns
from .nodal import assemble_vector, owned, same_numbering, write


@dataclass(frozen=True, eq=False)
class Block:
    """A matrix, and what is known of it."""

    matrix: PETSc.Mat
    constant: bool  # is the same at every point
    has_diagonal: bool  # its sparsity pattern holds the whole diagonal


class Assembler(Scope):
    """Forms read the point from the user's Functions, so closing this restores their values."""

    def __init__(self, unknowns: Unknowns, mass: fem.Form) -> None:
        super().__init__()
        self.unknowns = unknowns
        self.comm: MPI.Comm = unknowns.state.function_space.mesh.comm
        self._matrices: dict[Compiled, PETSc.Mat] = {}
        self._mass_form = mass
        self._like_state = [unknowns.state.function_space]  # spaces that are numbered alike
        if same_numbering(unknowns.control.function_space, unknowns.state.function_space):
            self._like_state.append(unknowns.control.function_space)
        self._loads = {}
        for function in (unknowns.control, unknowns.state):
            self._loads[function] = fem.Function(function.function_space)
            self.callback(np.copyto, function.x.array, function.x.array.copy())

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The state's mass matrix."""
        return self.own(assemble_matrix(self._mass_form))

    def move_to(self, point: Fields) -> None:
        for function, values in zip(self.unknowns, point, strict=True):
            write(function, values)

    def scalar(self, form: fem.Form) -> float:
        return float(self.comm.allreduce(fem.assemble_scalar(form)))

    def vector(self, form: fem.Form, unknown: fem.Function) -> Array:
        """Of a form whose test function is from the space of `unknown`."""
        return assemble_vector(form, self._loads[unknown])

    def gradient(self, derivative: Compiled | None, unknown: fem.Function) -> Array:
        if derivative is None:
            return np.zeros_like(owned(unknown))
        return self.vector(derivative.form, unknown)

    def matrix(self, derivative: Compiled) -> PETSc.Mat:
        """Assembled into the same storage each time, and only once if it is constant."""
        known = self._matrices.get(derivative)
        if known is None:
            known = self._matrices[derivative] = self.own(self._new_matrix(derivative))
        elif not derivative.constant:
            assemble_matrix(derivative.form, known)
        return known

    def copy_of(self, derivative: Compiled) -> PETSc.Mat:
        """A matrix for the caller to destroy. What `matrix` has returned stays as it is.

        If it is constant, it has the changes that were made to that one in place.
        """
        if derivative.constant:
            return self.matrix(derivative).copy()
        return self._new_matrix(derivative)

    def block(self, derivative: Compiled | None) -> Block | None:
        if derivative is None:
            return None
        return Block(self.matrix(derivative), derivative.constant, derivative.everywhere)

    def _new_matrix(self, derivative: Compiled) -> PETSc.Mat:
        """A sparsity pattern costs about as much as assembly, so take the mass's where it fits."""
        alike = all(any(V is W for W in self._like_state) for V in derivative.spaces)
        fits = alike and derivative.everywhere and not derivative.across_facets
        return assemble_matrix(derivative.form, self.mass.duplicate() if fits else None)


def matrix_sum(scope: Scope, parts: Sequence[PETSc.Mat], *, add_diagonal: bool) -> PETSc.Mat:
    """A sum that `scope` owns, or the only part itself. `add_diagonal` stores zeros there."""
    if add_diagonal:
        result = diagonal_matrix(np.zeros(parts[0].getLocalSize()[0]), parts[0])
    elif len(parts) == 1:
        return parts[0]
    else:
        result, parts = parts[0].copy(), parts[1:]
    for part in parts:
        add(result, 1.0, part)
    return scope.own(result)

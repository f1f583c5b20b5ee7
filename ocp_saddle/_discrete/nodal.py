"""Values at the nodes of a space, from whatever a user may give."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._base.algebra import Array, Scope
from .._base.errors import InputError
from .._base.parallel import collective_errors, on_any_rank
from .checks import describe
from .compat.fem import (
    add_ghosts_to_owners,
    evaluate_in_cells,
    interpolation_points,
    set_dirichlet_values,
)
from .compat.mesh import cell_dofs, global_indices
from .infinities import FiniteTwin
from .jit import compile_expression


def owned(function: fem.Function) -> Array:
    """A view of this rank's own entries."""
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def coordinates(function: fem.Function) -> Array:
    """A row for each of this rank's own entries: the point that it belongs to."""
    return function.function_space.tabulate_dof_coordinates()[: len(owned(function))]


def same_numbering(space: Any, other: Any) -> bool:
    """Whether two spaces on one mesh have the same entries in each cell, on every rank."""
    alike = np.array_equal(cell_dofs(space), cell_dofs(other)) and np.array_equal(
        global_indices(space.dofmap.index_map), global_indices(other.dofmap.index_map)
    )
    return not on_any_rank(space.mesh.comm, not alike)


def write(function: fem.Function, values: Array) -> fem.Function:
    owned(function)[:] = values
    function.x.scatter_forward()
    return function


def assemble_vector(form: fem.Form, work: fem.Function) -> Array:
    work.x.array[:] = 0.0
    fem.assemble_vector(work.x.array, form)
    add_ghosts_to_owners(work)
    return owned(work).copy()


def dirichlet_data(function: fem.Function, bcs: Iterable[Any]) -> tuple[Array, Array]:
    """The prescribed values, zero elsewhere, and where they are prescribed."""
    values, fixed = np.zeros_like(function.x.array), np.zeros(function.x.array.shape, dtype=bool)
    for condition in bcs:
        set_dirichlet_values(values, condition)
        fixed[condition.dof_indices()[0]] = True
    size = len(owned(function))
    return values[:size], fixed[:size]


class NodalData:
    """A number, Constant, Function, UFL expression or callable of x, evaluated on demand.

    Where an expression jumps at a node, `side` +1 takes its largest value and -1 its smallest, so
    that the result does not depend on the order of the cells.
    """

    def __init__(self, source: Any, space: Any, name: str, side: int = 1) -> None:
        self._source, self._space, self._name, self._side = source, space, name, side
        self._expression: fem.Expression | None = None
        if isinstance(source, np.ndarray) and source.ndim == 0:
            self._source = source.item()
        elif isinstance(source, ufl.core.expr.Expr):
            self._prepare_expression(source)
        elif isinstance(source, ufl.Form) or not (isinstance(source, Real) or callable(source)):
            raise InputError(
                f"{name} must be a number, Constant, Function, UFL expression or callable of x, "
                f"not {describe(source)}"
            )

    def _prepare_expression(self, source: Any) -> None:
        mesh = self._space.mesh
        if source.ufl_shape or source.ufl_free_indices or ufl.algorithms.extract_arguments(source):
            raise InputError(f"{self._name} must be scalar, with no test or trial function")
        domains = ufl.domain.extract_domains(source)
        if any(domain != mesh.ufl_domain() for domain in domains):
            raise InputError(f"{self._name} is defined on another mesh")
        if not domains:
            self._source = float(source)
        elif not (isinstance(source, fem.Constant) or self._shares_space()):
            points = interpolation_points(self._space)
            self._twin = FiniteTwin(source, self._name)
            self._expression = compile_expression(self._twin.expression, points, mesh.comm)

    def _shares_space(self) -> bool:
        return isinstance(self._source, fem.Function) and self._source.function_space is self._space

    def values(self) -> Array:
        source, size = self._source, self._space.dofmap.index_map.size_local
        if self._expression is not None:
            return self._evaluate(self._expression)
        if self._shares_space():
            return owned(source).copy()
        if isinstance(source, fem.Constant):
            return np.full(size, float(source.value))
        if isinstance(source, Real):
            return np.full(size, float(source))
        x = self._space.tabulate_dof_coordinates()[:size].T.copy()
        with collective_errors(self._space.mesh.comm, self._name):
            values = np.asarray(source(x), dtype=float).ravel()
            if values.size not in (1, size):
                raise InputError(f"{self._name} must return one value for each point")
        return np.broadcast_to(values, size).copy()

    def _evaluate(self, expression: fem.Expression) -> Array:
        mesh, nodes = self._space.mesh, self._space.dofmap.index_map
        cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
        dofs = cell_dofs(self._space)[cells]
        self._twin.refresh()
        finite = evaluate_in_cells(expression, mesh, cells).reshape(dofs.shape)
        in_cells = self._side * self._twin.with_infinities(finite)
        extreme = np.full(nodes.size_local + nodes.num_ghosts, -np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(extreme, dofs.ravel(), in_cells.ravel())
        with Scope() as scope:
            ghosts = np.asarray(nodes.ghosts, dtype=PETSc.IntType)
            sizes = (nodes.size_local, nodes.size_global)
            vector = scope.own(
                PETSc.Vec().createGhostWithArray(ghosts, extreme, sizes, 1, mesh.comm)
            )
            vector.ghostUpdate(PETSc.InsertMode.MAX, PETSc.ScatterMode.REVERSE)
        return self._side * extreme[: nodes.size_local]

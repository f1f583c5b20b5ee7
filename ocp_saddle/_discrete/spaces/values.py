"""Values at the nodes of a space, from whatever a user may give."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._base.algebra import Array, Scope
from ..._base.errors import InputError
from ..._base.parallel import collective_errors, on_any_rank
from ..._base.user_arrays import as_number, as_numbers, by_position, is_array, is_number
from ..compat.fem import (
    add_ghosts_to_owners,
    evaluate_in_cells,
    interpolation_points,
)
from ..compat.jit import compile_expression
from ..compat.mesh import cell_dofs, global_indices
from .describe import describe
from .infinities import FiniteTwin
from .pieces import components, fields, owned_size


def owned(function: fem.Function) -> Array:
    """A view of this rank's own entries."""
    return function.x.array[: owned_size(function.function_space)]


def coordinates(function: fem.Function) -> Array:
    """A row for each of this rank's own entries: the point that it belongs to."""
    points = np.empty((len(owned(function)), 3))
    for part in fields(function.function_space):
        nodes, width = part.space.dofmap.index_map.size_local, part.space.dofmap.index_map_bs
        points[part.own] = np.repeat(part.space.tabulate_dof_coordinates()[:nodes], width, axis=0)
    return points


def same_numbering(space: Any, other: Any) -> bool:
    """Whether two spaces on one mesh have the same entries in each cell, on every rank."""
    alike = np.array_equal(cell_dofs(space), cell_dofs(other)) and np.array_equal(
        global_indices(space.dofmap.index_map), global_indices(other.dofmap.index_map)
    )
    return not on_any_rank(space.mesh.comm, not alike)


def write(function: fem.Function, values: Array) -> fem.Function:
    vector = function.x
    vector.array[: owned_size(function.function_space)] = values
    vector.scatter_forward()
    return function


def assemble_vector(form: fem.Form, work: fem.Function) -> Array:
    work.x.array[:] = 0.0
    fem.assemble_vector(work.x.array, form)
    add_ghosts_to_owners(work)
    return owned(work).copy()


class SpaceData:
    """`NodalData` for each component of a space.

    A scalar is for all components; a sequence, a vector or a callable with rows has one for each.
    """

    def __init__(self, source: Any, space: Any, name: str, side: int = 1) -> None:
        self._space, self._parts = space, components(space)
        self._whole = isinstance(source, fem.Function) and source.function_space is space
        self._source, self.sources = source, by_component(source, len(self._parts), name, side)
        self._data = [
            NodalData(one, part.space, name, side)
            for one, part in zip(self.sources, [] if self._whole else self._parts, strict=False)
        ]

    def values(self) -> Array:
        if self._whole:
            return owned(self._source).copy()
        values = np.empty(owned_size(self._space))
        for part, data in zip(self._parts, self._data, strict=True):
            values[part.own] = data.values()
        return values


def by_component(source: Any, count: int, name: str, side: int) -> list[Any]:
    is_expression = isinstance(source, ufl.core.expr.Expr)
    shape = source.ufl_shape if is_expression else ()
    if is_array(source):
        source = by_position(source)
        shape = (len(source), *(len(row) for row in source[:1] if is_array(row)))
    elif callable(source) and not is_expression and count > 1:
        return [partial(_row_of, source, index, count, name) for index in range(count)]
    if not shape:
        return [source] * count
    if shape != (count,):
        wanted = "be scalar" if count == 1 else f"be scalar or have {count} components"
        raise InputError(f"{name} must {wanted}, but it has the shape {shape}")
    return [-side * np.inf if source[i] is None else source[i] for i in range(count)]


def _constant_entry(source: Any) -> float | None:
    """The value of a scalar Constant, or of one entry of any."""
    if isinstance(source, ufl.classes.Indexed) and isinstance(source.ufl_operands[0], fem.Constant):
        whole, indices = source.ufl_operands
        return float(whole.value[tuple(map(int, indices))])
    return float(source.value) if isinstance(source, fem.Constant) else None


def _row_of(source: Any, index: int, count: int, name: str, x: Array) -> Any:
    values = source(x)
    if not isinstance(values, list | tuple) and np.ndim(values) < 2:
        return values
    if len(values) != count:
        raise InputError(f"{name} must return {count} rows, one for each component")
    return by_position(values)[index]


class NodalData:
    """A number, Constant, Function, UFL expression or callable of x, evaluated on demand.

    Where an expression jumps at a node, `side` +1 takes its largest value and -1 its smallest, so
    that the result does not depend on the order of the cells.
    """

    def __init__(self, source: Any, space: Any, name: str, side: int = 1) -> None:
        self._source, self._space, self._name, self._side = source, space, name, side
        self._expression: fem.Expression | None = None
        if isinstance(source, ufl.core.expr.Expr):
            self._prepare_expression(source)
        elif is_number(source):
            self._source = as_number(source, name)
        elif isinstance(source, ufl.Form) or not callable(source):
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
        elif _constant_entry(source) is None and not self._shares_space():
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
        if (number := _constant_entry(source)) is not None:
            return np.full(size, number)
        if isinstance(source, float):
            return np.full(size, source)
        x = self._space.tabulate_dof_coordinates()[:size].T.copy()
        with collective_errors(self._space.mesh.comm, self._name):
            values = as_numbers(source(x), self._name).ravel()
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

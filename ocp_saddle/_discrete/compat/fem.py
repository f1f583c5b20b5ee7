"""Spaces, boundary conditions, expressions and assembly."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import Any

import basix
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ..._base.user_arrays import as_numbers
from .jit import safe_compilation


def _value(attribute: Any) -> Any:
    """Many methods have become properties."""
    return attribute() if callable(attribute) else attribute


def function_space(mesh: Mesh, family: str, degree: int) -> Any:
    create = getattr(fem, "functionspace", None) or fem.FunctionSpace
    with safe_compilation():
        return create(mesh, (family, degree))


def system_space(mesh: Mesh, parts: Sequence[tuple[int, int]]) -> Any:
    """Lagrange fields by degree and number of components, which is zero for a scalar.

    Degree 0 is piecewise constant. Several fields make a mixed space.
    """
    elements = [_element(mesh, "Lagrange" if d else "DG", d, count) for d, count in parts]
    mixed = getattr(ufl, "MixedElement", None) or basix.ufl.mixed_element
    create = getattr(fem, "functionspace", None) or fem.FunctionSpace
    with safe_compilation():
        return create(mesh, elements[0] if len(elements) == 1 else mixed(elements))


def _element(mesh: Mesh, family: str, degree: int, count: int) -> Any:
    if hasattr(ufl, "FiniteElement"):
        scalar = ufl.FiniteElement(family, mesh.ufl_cell(), degree)
        return ufl.VectorElement(scalar, dim=count) if count else scalar
    shape = (count,) if count else None
    return basix.ufl.element(family, mesh.topology.cell_name(), degree, shape=shape)


class _Borrowed:
    """An array's memory, with what owns it."""

    def __init__(self, values: np.ndarray, owner: object) -> None:
        self.__array_interface__, self._kept = values.__array_interface__, (values, owner)


class LastingConstant(fem.Constant):
    """A Constant whose `value` takes any array of a user, and may outlive the Constant.

    On DOLFINx 0.5 a plain Constant's `value` would then be a view of freed memory.
    """

    @property
    def value(self) -> np.ndarray:
        return np.asarray(_Borrowed(super().value, self))

    @value.setter
    def value(self, values: Any) -> None:
        np.copyto(super().value, as_numbers(values, "the value of a Constant"))


def is_mixed(space: Any) -> bool:
    """Whether its subspaces are fields of their own, and not the components of one."""
    element = space.ufl_element()
    return bool(getattr(element, "is_mixed", type(element).__name__ == "MixedElement"))


def collapse(subspace: Any) -> tuple[Any, np.ndarray]:
    """A space of its own, and for each of its entries that of the whole space."""
    with safe_compilation():
        space, entries = subspace.collapse()
    return space, np.asarray(entries, dtype=np.int32).ravel()


def is_scalar(space: Any) -> bool:
    mixed = _value(space.ufl_element().num_sub_elements) > 0
    shape = ufl.TestFunction(space).ufl_shape  # DOLFINx keeps moving `value_shape`
    return not (mixed or shape or len(space.component()))


def reference_element(space: Any) -> Any:
    """The Basix element, or None if the space has none."""
    try:
        return space.element.basix_element
    except (RuntimeError, ValueError):
        return None


def is_lagrange(space: Any) -> bool:
    element = reference_element(space)
    return element is not None and element.family == basix.ElementFamily.P


def is_continuous(space: Any) -> bool:
    element = reference_element(space)
    return element.degree > 0 and not element.discontinuous


def element_mass_matrix(space: Any) -> np.ndarray:
    element = reference_element(space)
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    basis = np.asarray(element.tabulate(0, points)[0, :, :, 0])
    return np.asarray(basis.T @ (np.asarray(weights)[:, None] * basis))


def basis_at(space: Any, points: np.ndarray) -> np.ndarray:
    """By point of the reference cell and basis function. What is zero but for rounding is zero."""
    element = reference_element(space)
    if not len(points):
        return np.zeros((0, element.dim))
    values = np.asarray(element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0])
    return np.where(np.abs(values - np.round(values)) < 1e-14, np.round(values), values)


def interpolation_points(space: Any) -> np.ndarray:
    return np.asarray(_value(space.element.interpolation_points))


def evaluate_in_cells(expression: fem.Expression, mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    takes_mesh = "mesh" in inspect.signature(expression.eval).parameters
    return np.asarray(expression.eval(mesh, cells) if takes_mesh else expression.eval(cells))


def is_dirichlet_condition(candidate: object) -> bool:
    return isinstance(candidate, getattr(fem, "DirichletBC", None) or fem.DirichletBCMetaClass)


def acts_on(condition: Any, function: fem.Function) -> bool:
    """Whether the condition is on the space of `function`, or on a subspace."""
    return bool(_empty_condition(function).function_space.contains(condition.function_space))


def prescribes(condition: Any, function: fem.Function) -> bool:
    """Whether the boundary values are this very Function."""
    return condition.g is _empty_condition(function).g


def _empty_condition(function: fem.Function) -> Any:
    """A condition gives its space and values as C++ objects, so compare with those of another."""
    return fem.dirichletbc(function, np.empty(0, dtype=np.int32))


def set_dirichlet_values(values: np.ndarray, condition: Any) -> None:
    if hasattr(condition, "set"):
        condition.set(values)
    else:
        fem.set_bc(values, [condition])


def add_ghosts_to_owners(function: fem.Function) -> None:
    modes = getattr(dolfinx.la, "InsertMode", None) or dolfinx.la.ScatterMode
    function.x.scatter_reverse(modes.add)


def assemble_matrix(form: fem.Form, matrix: PETSc.Mat | None = None) -> PETSc.Mat:
    """Assemble into a new matrix, or overwrite `matrix`."""
    if matrix is None:
        matrix = dolfinx.fem.petsc.create_matrix(form)
    else:
        matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix

"""Sources at points. Each becomes an integral, so the rest of the package sees one form.

In the cell of a point there is one polynomial d whose integral with each test function v is that
function's value at the point. So d v dx is the point source, exactly.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..._base.user_arrays import as_numbers
from ..compat.fem import basis_at, element_mass_matrix, function_space, reference_element
from ..compat.mesh import cell_dofs, cell_shape
from ..sampling.locate import Located, locate
from ..sampling.points import finite_points, points_of, same_on_all_ranks, squeezed
from ..spaces.describe import describe
from ..spaces.pieces import components

_NODES = (ufl.Argument, ufl.classes.Indexed, ufl.classes.MultiIndex, ufl.classes.ListTensor)
_OF_SPACE = (ufl.Coefficient, ufl.Argument, ufl.classes.GeometricQuantity)


class PointSource:
    """For `pde=[F, PointSource(...)]`: subtracts the sum of strengths_i v(x_i) from the residual.

    `v` is the test function or a part of it. `points` has a row for each point, and `strengths` an
    entry, or for a vector a row; one number serves for all points. `strengths` is an array, or a
    Constant that may be a control or a series, or an expression in Constants and time. All ranks
    pass the same arrays.
    """

    v: Any
    points: Array
    strengths: Any

    def __init__(self, v: Any, points: Any, strengths: Any) -> None:
        is_expression = isinstance(v, ufl.core.expr.Expr) and not v.ufl_free_indices
        if not (is_expression and all(isinstance(x, _NODES) for x in unique_pre_traversal(v))):
            raise InputError(
                f"PointSource needs the test function or a part of it, not {describe(v)}"
            )
        points = finite_points(points, "PointSource")
        vars(self).update(v=v, points=points, strengths=_as_strengths(strengths))

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(
            f"{name!r} of a PointSource cannot be set: give the strengths as a Constant, and "
            "change its .value"
        )


def _as_strengths(given: Any) -> Any:
    """An array, or an expression."""
    if _holds_expression(given):
        try:
            expression = ufl.as_tensor(given) if isinstance(given, list | tuple) else given
        except Exception as error:
            raise InputError("the strengths of PointSource must have rows of one shape") from error
        if any(isinstance(x, _OF_SPACE) for x in traverse_unique_terminals(expression)):
            raise InputError("the strengths of PointSource may hold Constants and time only")
        return expression
    strengths = as_numbers(given, "the strengths of PointSource")
    if not np.isfinite(strengths).all():
        raise InputError("the strengths of PointSource must be finite, with no entry missing")
    strengths.flags.writeable = False
    return strengths


def _holds_expression(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(map(_holds_expression, given))
    return isinstance(given, ufl.core.expr.Expr)


def residual_form(pde: Any, state: fem.Function) -> Any:
    """The sum of a list of forms and PointSources. Anything else stays as it is. Collective."""
    if not isinstance(pde, list | tuple):
        return pde
    for part in pde:
        if not isinstance(part, ufl.Form | PointSource):
            raise InputError(f"pde= may list forms and PointSources, not {describe(part)}")
    if not any(isinstance(part, ufl.Form) for part in pde):
        raise InputError("pde= must list a residual form, beside its PointSources")
    forms = [part if isinstance(part, ufl.Form) else -_integral(part, state) for part in pde]
    return sum(forms[1:], forms[0])


def _integral(source: PointSource, state: fem.Function) -> ufl.Form:
    mesh, v = state.function_space.mesh, source.v
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(v)):
        raise InputError("the test function of PointSource belongs to another mesh than the state")
    points = points_of(source.points, "PointSource", mesh.geometry.dim, mesh.comm)
    try:
        found = locate(mesh, np.pad(points, [(0, 0), (0, 3 - mesh.geometry.dim)]))
    except InputError as error:
        raise InputError(f"PointSource: {error}") from None
    degree = max(reference_element(x.space).degree for x in components(state.function_space))
    family = "DQ" if cell_shape(mesh) in ("quadrilateral", "hexahedron") else "DG"
    space, parts = function_space(mesh, family, degree), _entries(v)
    strengths, load = _by_point(source, len(points), mesh.comm), 0
    if strengths.dtype != object:
        for part, column in zip(parts, strengths.T, strict=True):
            load += _spikes(space, found, column[found.indices]) * part
    else:
        for layer in _layers(found, mesh.comm):
            # The cell of point i holds i + 1, and so picks that point's strength.
            label = fem.Function(function_space(mesh, family, 0))
            label.x.array[cell_dofs(label.function_space)[layer.cells, 0]] = layer.indices + 1
            label.x.scatter_forward()
            own = np.unique(np.concatenate(mesh.comm.allgather(layer.indices)))
            picks = ufl.as_vector([ufl.conditional(ufl.eq(label, int(i) + 1), 1, 0) for i in own])
            chosen = ufl.dot(picks, ufl.as_matrix(strengths[own].tolist()))
            spikes = _spikes(space, layer, np.ones(len(layer.cells)))
            load += spikes * ufl.dot(chosen, ufl.as_vector(parts))
    dx = ufl.dx(domain=mesh, metadata={"quadrature_degree": 2 * degree})
    return load / abs(ufl.JacobianDeterminant(mesh)) * dx


def _entries(expression: Any) -> list[Any]:
    shape = expression.ufl_shape
    return [expression[index] for index in np.ndindex(shape)] if shape else [expression]


def _by_point(source: PointSource, count: int, comm: MPI.Comm) -> Array:
    """The strengths by point and component: numbers, or else UFL's scalars."""
    given, shape = source.strengths, (count, *source.v.ufl_shape)
    if isinstance(given, np.ndarray):
        strengths = same_on_all_ranks(given, "strengths", comm, "PointSource")
    else:
        strengths = np.empty(given.ufl_shape, dtype=object)
        for index, entry in zip(np.ndindex(strengths.shape), _entries(given), strict=True):
            strengths[index] = entry
    if not strengths.shape and not source.v.ufl_shape:
        strengths = np.broadcast_to(strengths, shape)
    if squeezed(strengths.shape) != squeezed(shape):
        raise InputError(
            f"the strengths of PointSource must have the shape {shape}, not {strengths.shape}. "
            "Strengths that change from step to step are a series of a Constant"
        )
    return strengths.reshape(count, -1)


def _layers(found: Located, comm: MPI.Comm) -> list[Located]:
    """Sets of points of which no two share a cell. All ranks have the same number of sets."""
    layers, left = [], np.arange(len(found.cells))
    while comm.allreduce(len(left)):
        firsts = left[np.unique(found.cells[left], return_index=True)[1]]
        layers.append(Located(*(values[firsts] for values in found)))
        left = np.setdiff1d(left, firsts)
    return layers


def _spikes(space: Any, found: Located, heights: Array) -> fem.Function:
    """The sum of `heights` times the points' polynomials, for the reference cell's measure."""
    spikes = fem.Function(space, name="point_source")
    values = np.linalg.solve(element_mass_matrix(space), basis_at(space, found.reference).T)
    np.add.at(spikes.x.array, cell_dofs(space)[found.cells], (values * heights).T)
    spikes.x.scatter_forward()
    return spikes

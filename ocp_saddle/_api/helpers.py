"""Short cuts that read the same on every DOLFINx release. Plain DOLFINx objects work too."""

from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from .._base.errors import InputError
from .._base.user_arrays import as_number, as_numbers, is_number
from .._discrete.compat.fem import (
    LastingConstant,
    function_space,
    is_mixed,
    is_scalar,
    system_space,
)
from .._discrete.compat.subspaces import collapse_anywhere
from .._discrete.input.checks import check_point_values
from .._discrete.input.dirichlet import Source
from .._discrete.spaces.describe import describe, terminals
from .._discrete.spaces.pieces import FIELD_NAMES, components
from .._discrete.spaces.values import SpaceData, write

_AT_NODE = 1e-9  # of the mesh's extent: a point this near to a node is that node


def _mesh_of(domain: Any) -> Any:
    return getattr(domain, "mesh", domain)


def function(domain: Any, name: Any = "f", degree: Any = 1, vector: Any = False) -> fem.Function:
    """A zero Lagrange Function on a Domain or mesh. Degree 0 is piecewise constant.

    `vector` is True for as many components as the mesh has coordinates, or else their number.
    Lists give a mixed Function, with a field for each entry:

        w = function(domain, ["v", "p"], degree=[2, 1], vector=[True, False])
    """
    mesh, given = _mesh_of(domain), (name, degree, vector)
    counts = {len(x) for x in given if isinstance(x, list | tuple)} or {1}
    if len(counts) > 1 or 0 in counts:
        raise InputError("name, degree and vector must have one entry for each field")
    degrees, vectors = (x if isinstance(x, list | tuple) else [x] * max(counts) for x in given[1:])
    names = tuple(name) if isinstance(name, list | tuple) else (name,)
    if not all(isinstance(one, str) for one in names):
        raise InputError(f"the name of a function must be text, not {name!r}")
    name = "_".join(names)
    for one in degrees:
        if not isinstance(one, Integral) or int(one) < 0:
            raise InputError(f"the degree of {name} must be 0, 1, 2, ..., not {one!r}")
    if not all(isinstance(one, Integral) and int(one) >= 0 for one in vectors):
        raise InputError(f"vector must be True, False or a number of components, not {vector!r}")
    widths = [mesh.geometry.dim if one is True else int(one) for one in vectors]
    if widths == [0]:
        space = function_space(mesh, "Lagrange" if degrees[0] else "DG", int(degrees[0]))
    else:
        space = system_space(mesh, list(zip(map(int, degrees), widths, strict=True)))
    result = fem.Function(space, name=name)
    vars(result)[FIELD_NAMES] = names if len(names) > 1 else ()
    return result


def constant(domain: Any, value: Any, name: str | None = None) -> fem.Constant:
    """A Constant on a Domain or mesh, from a number or a sequence of numbers.

    Changing its `.value` compiles nothing. As a control, it goes by `name` in the output.
    """
    if not isinstance(name, str | None):
        raise InputError(f"the name of a constant must be text, not {describe(name)}")
    called = f"the constant {name!r}" if name else "a constant"
    entries = as_numbers(value, called)
    # A bare NaN may hold the place of a value that is set later.
    if not entries.size or (np.isnan(entries).any() and not isinstance(value, float)):
        raise InputError(f"{called} must be a real number or a sequence of them, not {value!r}")
    result = LastingConstant(_mesh_of(domain), entries)
    result.name = name
    return result


def dirichlet(state: Any, value: Any, domain: Any, *groups: str | int, at: Any = None) -> Any:
    """The condition `state = value` on the named facet groups, or else on the whole boundary.

    `state` may be a subspace, as `w.sub(0)` or `w.sub(0).sub(1)`. With `at`, the condition holds at
    the node with these coordinates alone.

    `value` is a control, or a number, sequence, Constant, Function, UFL expression or callable of
    x. Later changes to a Constant, or to a Function in the state's space, take effect, and an
    expression of time follows the time. The others are evaluated now.
    """
    space = state.function_space if isinstance(state, fem.Function) else state
    if not hasattr(space, "dofmap"):
        raise InputError(
            f"the state must be a DOLFINx Function or its sub(), not {describe(state)}"
        )
    if is_mixed(space):
        raise InputError("a condition is for one field of a mixed state: pass w.sub(0), for one")
    path = tuple(space.component())
    own = collapse_anywhere(space)[0] if path else space
    dofs = _located((space, own) if path else space, own, domain, groups, at)
    if is_number(value):
        value = as_number(value, "the Dirichlet value")
        if is_scalar(space):
            return fem.dirichletbc(constant(domain, value), dofs, space)
    copy = fem.Function(own)
    data = SpaceData(value, own, "the Dirichlet value")
    is_own = isinstance(value, fem.Function) and value.function_space is space
    if not (is_own or isinstance(value, fem.Constant | float)):
        for part in components(own):
            check_point_values(part.space, "a Dirichlet value that varies")
    if is_own or (is_scalar(space) and isinstance(value, fem.Constant)):
        condition = fem.dirichletbc(value, dofs, *[space] * (not is_own))
    else:
        condition = fem.dirichletbc(write(copy, data.values()), dofs, *[space] * bool(path))
    is_constant = all(isinstance(x, fem.Constant) for x in terminals(value)) and (
        isinstance(value, fem.Constant | list | tuple)
    )
    live = is_constant or (isinstance(value, fem.Function) and not is_scalar(space))
    return Source(data, path, copy, live).attach_to(condition)


def _located(spaces: Any, own: Any, domain: Any, groups: tuple[Any, ...], at: Any) -> Any:
    mesh = own.mesh
    if at is None:
        facet_dimension = mesh.topology.dim - 1
        mesh.topology.create_connectivity(facet_dimension, facet_dimension + 1)
        facets = np.asarray(domain.facets(*groups), dtype=np.int32)
        return fem.locate_dofs_topological(spaces, facet_dimension, facets)
    if groups:
        raise InputError("a condition holds on facet groups or at one node, but not both")
    given, point = as_numbers(at, "at=").ravel(), np.zeros((3, 1))
    if len(given) > 3:
        raise InputError(f"at= must be the coordinates of one node, not {len(given)} numbers")
    point[: len(given), 0] = given
    extent = mesh.comm.allreduce(np.abs(mesh.geometry.x).max(initial=0.0), op=MPI.MAX)
    dofs = fem.locate_dofs_geometrical(
        spaces, lambda x: np.linalg.norm(x - point, axis=0) <= _AT_NODE * extent
    )
    if not mesh.comm.allreduce(np.size(dofs)):
        raise InputError(f"the Dirichlet condition holds at no node: there is none at {at}")
    return dofs

"""Short cuts that read the same on every DOLFINx release. Plain DOLFINx objects work too."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._base.errors import InputError
from .._discrete.checks import check_point_values, describe
from .._discrete.compat.fem import function_space
from .._discrete.nodal import NodalData, write


def _mesh_of(domain: Any) -> Any:
    return getattr(domain, "mesh", domain)


def function(domain: Any, name: str = "f", degree: int = 1) -> fem.Function:
    """A zero Lagrange Function on a Domain or mesh. Degree 0 is piecewise constant."""
    if not isinstance(degree, Integral) or degree < 0:
        raise InputError(f"the degree of {name} must be 0, 1, 2, ..., not {degree!r}")
    space = function_space(_mesh_of(domain), "Lagrange" if degree else "DG", int(degree))
    return fem.Function(space, name=name)


def constant(domain: Any, value: float) -> fem.Constant:
    """A scalar Constant on a Domain or mesh. Changing its `.value` compiles nothing."""
    if not isinstance(value, Real):
        raise InputError(f"a constant must be a real number, not {value!r}")
    return fem.Constant(_mesh_of(domain), PETSc.ScalarType(value))


def dirichlet(state: fem.Function, value: Any, domain: Any, *groups: str | int) -> Any:
    """The condition `state = value` on the named facet groups, or else on the whole boundary.

    `value` is a number, Constant, Function, UFL expression or callable of x. Later changes to a
    Constant, or to a Function in the state's space, take effect; the others are evaluated now.
    """
    if not isinstance(state, fem.Function):
        raise InputError(f"the state must be a DOLFINx Function, not {describe(state)}")
    space = state.function_space
    facet_dimension = space.mesh.topology.dim - 1
    space.mesh.topology.create_connectivity(facet_dimension, facet_dimension + 1)
    facets = np.asarray(domain.facets(*groups), dtype=np.int32)
    dofs = fem.locate_dofs_topological(space, facet_dimension, facets)
    if isinstance(value, Real):
        value = constant(domain, float(value))
    if isinstance(value, fem.Constant):
        return fem.dirichletbc(value, dofs, space)
    if not (isinstance(value, fem.Function) and value.function_space is space):
        check_point_values(space, "a Dirichlet value that varies")
        nodal_values = NodalData(value, space, "the Dirichlet value").values()
        value = fem.Function(space)
        write(value, nodal_values)
    return fem.dirichletbc(value, dofs)

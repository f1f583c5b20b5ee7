"""Solves a steady, linear, scalar PDE on its own, in any space that DOLFINx has."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from .._base.algebra import Array, Scope, dot, total
from .._base.errors import Error, InputError
from .._discrete.compat import fem as compat
from .._discrete.compat.jit import compile_form
from .._discrete.input.checks import as_conditions, check_forward
from .._discrete.input.dirichlet import dirichlet_data
from .._discrete.input.integrals import with_fixed_measures
from .._discrete.input.sources import residual_form
from .._discrete.spaces.describe import appears_in
from .._discrete.spaces.values import assemble_vector, write
from .._pde.verified import Unsolved, solve_system


def solve_linear(pde: Any, unknown: fem.Function, bcs: Iterable[Any] = ()) -> None:
    """Overwrite `unknown` with the solution of `pde` = 0, a residual form that is linear in it.

    `simulate` takes nonlinear, mixed and transient PDEs too.

    A solution that is fixed only up to a constant gets mean zero. If there is no solution, or none
    that can be verified, this raises an Error and leaves `unknown` as it was.
    """
    conditions = as_conditions(bcs)
    pde = residual_form(pde, unknown) if isinstance(unknown, fem.Function) else pde
    check_forward(pde, unknown, conditions)
    pde = with_fixed_measures(pde, "PDE")
    jacobian = _jacobian(pde, unknown)
    space = unknown.function_space
    values, fixed = dirichlet_data(unknown, conditions)
    lifting = write(fem.Function(space), values)
    load = -_assembled(ufl.replace(pde, {unknown: lifting}), space)
    with Scope() as scope:
        K = scope.own(compat.assemble_matrix(compile_form(jacobian)))
        _check_finite(K, load, values)
        try:
            change, floating = solve_system(K, load, fixed, space.mesh.topology.dim)
        except Unsolved as cause:
            raise Error(f"solve_linear failed for {unknown.name}: {cause}") from None
    if floating:
        weights = _assembled(ufl.TestFunction(space) * ufl.dx, space)
        change -= dot(space.mesh.comm, weights, change) / total(space.mesh.comm, weights)
    write(unknown, np.where(fixed, values, change))


def _jacobian(pde: ufl.Form, unknown: fem.Function) -> ufl.Form:
    jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(pde, unknown))
    # The derivative does not show a switch between two values.
    switches = any(
        isinstance(node, ufl.classes.Condition) and appears_in(node, unknown)
        for integral in pde.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )
    if switches or jacobian.empty() or appears_in(jacobian, unknown):
        raise InputError(f"solve_linear needs a PDE that is linear in {unknown.name}: use simulate")
    return jacobian


def _assembled(form: ufl.Form, space: Any) -> Array:
    return assemble_vector(compile_form(form), fem.Function(space))


def _check_finite(K: PETSc.Mat, load: Array, values: Array) -> None:
    comm = K.comm.tompi4py()
    if total(comm, ~np.isfinite(values)):
        raise InputError("the Dirichlet data are NaN or infinite")
    if total(comm, ~np.isfinite(load)) or not np.isfinite(K.norm(PETSc.NormType.INFINITY)):
        raise InputError("NaN or infinity in the PDE: check its data")

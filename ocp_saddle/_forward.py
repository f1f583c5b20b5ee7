"""Solves a linear PDE on its own, for instance to make synthetic data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from . import linalg
from ._algebra import Scope, add_diagonal, as_vec, diagonal_of, is_symmetric, scale
from ._compat import fem as compat
from ._errors import Error, InputError
from ._jit import compile_form
from ._statement.checks import appears_in
from ._statement.nodal import assemble_vector, dirichlet_data, owned, write
from .linalg._options import options


def solve_linear(pde: ufl.Form, unknown: fem.Function, bcs: Iterable[Any] = ()) -> None:
    """Overwrite `unknown` with the solution of `pde` = 0, a residual form that is linear in it."""
    jacobian = ufl.algorithms.expand_derivatives(ufl.derivative(pde, unknown))
    if not appears_in(pde, unknown) or appears_in(jacobian, unknown):
        raise InputError(f"solve_linear needs a PDE that is linear in {unknown.name}")
    values, fixed = dirichlet_data(unknown, bcs)
    write(unknown, values)
    load = assemble_vector(compile_form(pde), fem.Function(unknown.function_space)) * ~fixed
    correction = np.zeros_like(load)
    with Scope() as scope:
        K = scope.own(compat.assemble_matrix(compile_form(jacobian)))
        placeholder = diagonal_of(K) * fixed
        add_diagonal(scale(K, ~fixed, ~fixed), placeholder)
        dimension = unknown.function_space.mesh.topology.dim
        cycle = linalg.AMG(K, 1, 1, dimension=dimension, symmetric=is_symmetric(K))
        settings = cycle._defaults() | {"ksp_type": "gmres", "ksp_rtol": 1e-13, "ksp_max_it": 200}
        settings |= {"ksp_norm_type": "preconditioned", "ksp_convergence_test": "default"}
        ksp = scope.own(PETSc.KSP().create(K.comm))
        ksp.setOptionsPrefix("forward_")
        ksp.setOperators(K)
        b, x = (scope.enter_context(as_vec(a, K.getSizes()[0], K.comm)) for a in (load, correction))
        with options(settings, "forward_"):
            ksp.setFromOptions()
            ksp.solve(b, x)
        if (reason := ksp.getConvergedReason()) < 0:
            raise Error(f"solve_linear failed for {unknown.name} (PETSc's reason {reason})")
    write(unknown, owned(unknown) - correction)

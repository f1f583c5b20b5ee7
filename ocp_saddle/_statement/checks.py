"""Refuses statements that are ill-formed or out of scope, before anything is compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._compat import fem as compat
from .._errors import InputError


def check_statement(objective: Any, pde: Any, state: Any, control: Any, bcs: Sequence[Any]) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            "complex and single-precision scalars are not supported: use a real build of PETSc"
        )
    _check_unknown(state, "state")
    _check_unknown(control, "control")
    if state is control:
        raise InputError("the state and the control must be two different Functions")
    if control.function_space.mesh is not state.function_space.mesh:
        raise InputError("the state and the control must be defined on the same mesh")
    if not compat.is_continuous(state.function_space):
        raise InputError("the state must be continuous: use Lagrange elements of degree 1 or 2")
    _check_objective(objective, state, control)
    _check_conditions(bcs, state, control)
    _check_pde(pde, state, control)


def _check_unknown(function: Any, role: str) -> None:
    if isinstance(function, list | tuple):
        raise InputError(f"several {role}s are not supported: pass one Function as the {role}")
    if not isinstance(function, fem.Function):
        raise InputError(f"the {role} must be a DOLFINx Function, not {type(function).__name__}")
    if function.ufl_shape or not compat.is_scalar(function.function_space):
        raise InputError(
            f"the {role} must be scalar: vector-valued and mixed spaces are not supported"
        )
    if function.x.array.dtype != np.float64:
        raise InputError(
            f"the {role} holds {function.x.array.dtype}: complex and single-precision scalars "
            "are not supported"
        )
    if not compat.is_lagrange(function.function_space):
        raise InputError(f"the {role} must use Lagrange elements, continuous or discontinuous")


def _check_form(form: Any, name: str, state: fem.Function) -> None:
    if any(domain != state.function_space.mesh.ufl_domain() for domain in form.ufl_domains()):
        raise InputError(f"the {name} is integrated over another mesh than the state's")
    for integral in form.integrals():
        if ufl.algorithms.analysis.has_type(integral.integrand(), ufl.classes.ComplexValue):
            raise InputError(
                f"the {name} holds a complex number: complex scalars are not supported"
            )


def _check_objective(objective: Any, state: fem.Function, control: fem.Function) -> None:
    if not isinstance(objective, ufl.Form):
        raise InputError(
            f"the objective must be a UFL functional, such as u**2 * dx, "
            f"not {type(objective).__name__}"
        )
    if ufl.algorithms.extract_arguments(objective):
        raise InputError("the objective must be a functional, but it has a test or trial function")
    if not appears_in(objective, state, control):
        raise InputError("the objective depends on neither the state nor the control")
    _check_form(objective, "objective", state)


def _check_pde(pde: Any, state: fem.Function, control: fem.Function) -> None:
    if not isinstance(pde, ufl.Form):
        raise InputError(
            f"the PDE must be a UFL residual form F, meaning F = 0, not {type(pde).__name__}"
        )
    try:
        arguments = ufl.algorithms.extract_arguments(pde)
    except Exception as error:
        raise InputError("the PDE must have one test function, from the state's space") from error
    if not all(ufl.algorithms.extract_arguments(term.integrand()) for term in pde.integrals()):
        raise InputError("the PDE has a term without a test function")
    if len(arguments) != 1 or arguments[0].number() != 0:
        raise InputError("the PDE must have one test function and no trial function: use the state")
    if arguments[0].ufl_element() != state.ufl_element():
        raise InputError("the PDE's test function must come from the state's space")
    if not appears_in(pde, state):
        raise InputError("the state does not appear in the PDE")
    if not appears_in(pde, control):
        raise InputError("the control does not appear in the PDE, so it cannot act on the state")
    _check_form(pde, "PDE", state)


def _check_conditions(bcs: Sequence[Any], state: fem.Function, control: fem.Function) -> None:
    for condition in bcs:
        if not compat.is_dirichlet_condition(condition):
            raise InputError(f"bcs must hold DirichletBCs, not {type(condition).__name__}")
        if compat.prescribes(condition, control):
            raise InputError("the control as Dirichlet data is not supported: use a Robin term")
        if not compat.acts_on(condition, state.function_space):
            raise InputError("a Dirichlet condition is not on the state's function space")


def appears_in(expression: Any, *functions: fem.Function) -> bool:
    present = ufl.algorithms.extract_coefficients(expression)
    return any(coefficient is function for coefficient in present for function in functions)

"""Refuses statements that are ill-formed or out of scope, before anything is compiled."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import traverse_unique_terminals

from .._base.errors import InputError
from .compat import fem as compat
from .tags import check_not_empty, check_tags

_MODAL_VARIANTS = ("legendre", "bernstein")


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
    _check_pde(pde, state, "state")
    if not appears_in(pde, control):
        raise InputError("the control does not appear in the PDE, so it cannot act on the state")


def check_forward(pde: Any, unknown: Any, bcs: Sequence[Any]) -> None:
    """The same for a PDE on its own."""
    _check_scalar(unknown, "unknown")
    _check_conditions(bcs, unknown, None)
    _check_pde(pde, unknown, "unknown")


def check_point_values(space: Any, name: str) -> None:
    """Refuse nodal data, called `name`, for a space whose coefficients are not point values."""
    element = compat.reference_element(space)
    if element is not None and (variant := element.lagrange_variant.name) in _MODAL_VARIANTS:
        raise InputError(
            f"{name} cannot be imposed on the {variant.capitalize()} variant of Lagrange elements, "
            "whose coefficients are not point values: use the default variant"
        )


def as_conditions(bcs: Any) -> list[Any]:
    """None, one condition or many, as a list."""
    return [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]


def describe(given: Any) -> str:
    """What was given in place of something else. The name of its type alone can mislead."""
    if hasattr(given, "ufcx_form"):
        return "a compiled form: ocp-saddle takes UFL, so leave out fem.form"
    if isinstance(given, fem.Expression):
        return "a compiled expression: ocp-saddle takes UFL, so leave out fem.Expression"
    if isinstance(given, ufl.equation.Equation):
        return "an equation written with ==: for F == 0 pass F, for a == L pass action(a, u) - L"
    if isinstance(given, ufl.Form):
        return "an integral"
    if isinstance(given, ufl.classes.Condition):
        return "a comparison"
    return type(given).__name__


def _check_unknown(function: Any, role: str) -> None:
    _check_scalar(function, role)
    if not compat.is_lagrange(function.function_space):
        raise InputError(f"the {role} must use Lagrange elements, continuous or discontinuous")


def _check_scalar(function: Any, role: str) -> None:
    if isinstance(function, list | tuple):
        raise InputError(f"several {role}s are not supported: pass one Function as the {role}")
    if not isinstance(function, fem.Function):
        raise InputError(f"the {role} must be a DOLFINx Function, not {describe(function)}")
    if function.ufl_shape or not compat.is_scalar(function.function_space):
        raise InputError(
            f"the {role} must be scalar: vector-valued and mixed spaces are not supported"
        )
    if function.x.array.dtype != np.float64:
        raise InputError(
            f"the {role} holds {function.x.array.dtype}: complex and single-precision scalars "
            "are not supported"
        )


def _check_form(form: Any, name: str, state: fem.Function) -> None:
    mesh = state.function_space.mesh
    for integral in form.integrals():
        _check_one_mesh(integral, name, state)
        if ufl.algorithms.analysis.has_type(integral.integrand(), ufl.classes.ComplexValue):
            raise InputError(
                f"the {name} holds a complex number: complex scalars are not supported"
            )
    check_tags(form, name, mesh)


def _check_one_mesh(integral: ufl.Integral, name: str, state: fem.Function) -> None:
    own = state.function_space.mesh.ufl_domain()
    elsewhere = f"another mesh than that of {state.name}"
    for terminal in traverse_unique_terminals(integral.integrand()):
        if all(domain == own for domain in ufl.domain.extract_domains(terminal)):
            continue
        if isinstance(terminal, fem.Function):
            raise InputError(
                f"the Function {terminal.name!r} in the {name} lives on {elsewhere}: "
                "interpolate it onto that mesh first"
            )
        if not isinstance(terminal, fem.Constant):
            kind = "test function" if isinstance(terminal, ufl.Argument) else describe(terminal)
            raise InputError(f"a {kind} in the {name} belongs to {elsewhere}")
    if integral.ufl_domain() != own:
        raise InputError(f"the {name} is integrated over {elsewhere}")


def _check_objective(objective: Any, state: fem.Function, control: fem.Function) -> None:
    if not isinstance(objective, ufl.Form):
        raise InputError(
            f"the objective must be a UFL functional, such as u**2 * dx, not {describe(objective)}"
        )
    if ufl.algorithms.extract_arguments(objective):
        raise InputError("the objective must be a functional, but it has a test or trial function")
    if not appears_in(objective, state, control):
        raise InputError("the objective depends on neither the state nor the control")
    _check_form(objective, "objective", state)


def _check_pde(pde: Any, state: fem.Function, role: str) -> None:
    if not isinstance(pde, ufl.Form):
        raise InputError(
            f"the PDE must be a UFL residual form F, meaning F = 0, not {describe(pde)}"
        )
    try:
        arguments = ufl.algorithms.extract_arguments(pde)
    except Exception as error:
        raise InputError(f"the PDE must have one test function, from the {role}'s space") from error
    if not all(ufl.algorithms.extract_arguments(term.integrand()) for term in pde.integrals()):
        raise InputError("the PDE has a term without a test function")
    if len(arguments) != 1 or arguments[0].number() != 0:
        raise InputError(
            f"the PDE must have one test function and no trial function: use the {role}"
        )
    if arguments[0].ufl_element() != state.ufl_element():
        raise InputError(f"the PDE's test function must come from the {role}'s space")
    if not appears_in(pde, state):
        raise InputError(f"the {role} does not appear in the PDE")
    _check_form(pde, "PDE", state)


def _check_conditions(
    bcs: Sequence[Any], state: fem.Function, control: fem.Function | None
) -> None:
    for position, condition in enumerate(bcs):
        if not compat.is_dirichlet_condition(condition):
            raise InputError(f"bcs must hold DirichletBCs, not {describe(condition)}")
        if control is not None and compat.prescribes(condition, control):
            raise InputError("the control as Dirichlet data is not supported: use a Robin term")
        if not compat.acts_on(condition, state):
            raise InputError(
                f"the Dirichlet condition bcs[{position}] is not on the state's function space: "
                "it, or its data, belong to another space or another mesh"
            )
        check_not_empty(condition, position, state.function_space.mesh)


def appears_in(expression: Any, *functions: fem.Function) -> bool:
    present = ufl.algorithms.extract_coefficients(expression)
    return any(coefficient is function for coefficient in present for function in functions)

"""Refuses statements that are ill-formed or out of scope, before anything is compiled."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import traverse_unique_terminals

from ..._base.errors import InputError
from ..compat import fem as compat
from ..spaces.describe import appears_in, describe, terminals
from ..spaces.pieces import components, fields, is_view_of
from ..spaces.values import same_numbering
from .dirichlet import source_of
from .tags import check_not_empty, check_tags
from .time import refuse_foreign_time

_MODAL_VARIANTS = ("legendre", "bernstein")


def check_unknowns(state: Any, controls: Sequence[Any]) -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            "complex and single-precision scalars are not supported: use a real build of PETSc"
        )
    _check_unknown(state, "state")
    for position, control in enumerate(controls):
        if any(control is earlier for earlier in controls[:position]):
            raise InputError(f"control[{position}] is listed twice: each control may appear once")
        if state is control:
            raise InputError("the state and the control must be two different Functions")
        if isinstance(control, fem.Constant):
            _check_real(control.value, "control")
            continue
        if isinstance(control, fem.Function) and compat.is_mixed(control.function_space):
            raise InputError(
                "mixed spaces are not supported for a control: pass a list of controls"
            )
        _check_unknown(control, "control")
        if control.function_space.mesh is not state.function_space.mesh:
            raise InputError("the state and the control must be defined on the same mesh")
    if not all(compat.is_continuous(part.space) for part in components(state.function_space)):
        raise InputError(
            "the state must be continuous in every field: use Lagrange elements of degree 1 or 2, "
            "not discontinuous ones"
        )


def check_forward(pde: Any, unknown: Any, bcs: Sequence[Any]) -> None:
    """Checks a steady PDE that is solved on its own."""
    _check_function(unknown, "unknown")
    if not compat.is_scalar(unknown.function_space):
        raise InputError(
            "the unknown must be scalar: for vector-valued and mixed spaces, use simulate"
        )
    check_conditions(bcs, unknown, [])
    check_pde(pde, unknown, "unknown")
    lack = "solve_linear solves steady problems only: use simulate"
    refuse_foreign_time(pde, None, "the PDE", lack)
    for source in filter(None, map(source_of, bcs)):
        refuse_foreign_time(source.data.sources, None, "a Dirichlet value", lack)


def check_no_views(given: Any, name: str, functions: Sequence[fem.Function]) -> None:
    """UFL takes a `sub()` for data, so the derivatives would miss it."""
    for terminal in terminals(given):
        if any(is_view_of(terminal, function) for function in functions):
            raise InputError(f"the {name} holds a sub() of an unknown: use ufl.split in forms")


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


def _check_unknown(function: Any, role: str) -> None:
    _check_function(function, role)
    space = function.function_space
    if len(space.component()):
        raise InputError(f"the {role} is a sub() of a Function: pass the whole, or collapse it")
    if any(len(ufl.TestFunction(part.space).ufl_shape) > 1 for part in fields(space)):
        raise InputError(f"tensor-valued fields are not supported in the {role}")
    if not all(compat.is_lagrange(part.space) for part in components(space)):
        raise InputError(f"the {role} must use Lagrange elements, continuous or discontinuous")


def _check_function(function: Any, role: str) -> None:
    if isinstance(function, list | tuple):
        raise InputError(f"several {role}s are not supported: pass one Function, in a mixed space")
    if not isinstance(function, fem.Function):
        kinds = "Function or Constant" if role == "control" else "Function"
        raise InputError(f"the {role} must be a DOLFINx {kinds}, not {describe(function)}")
    _check_real(function.x.array, role)


def _check_real(values: np.ndarray, role: str) -> None:
    if values.dtype != np.float64:
        raise InputError(
            f"the {role} holds {values.dtype}: complex and single-precision scalars "
            "are not supported"
        )


def check_form(form: Any, name: str, state: fem.Function) -> None:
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


def check_functional(form: Any, name: str, state: fem.Function) -> None:
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"the {name} must be a UFL functional, such as u**2 * dx, not {describe(form)}"
        )
    if ufl.algorithms.extract_arguments(form):
        raise InputError(f"the {name} must be a functional, but it has a test or trial function")
    check_form(form, name, state)


def check_pde(pde: Any, state: fem.Function, role: str) -> None:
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
    check_form(pde, "PDE", state)


def check_conditions(bcs: Sequence[Any], state: fem.Function, controls: Sequence[Any]) -> None:
    space = state.function_space
    for position, condition in enumerate(bcs):
        if not compat.is_dirichlet_condition(condition):
            raise InputError(f"bcs must hold DirichletBCs, not {describe(condition)}")
        # dirichletbc(f, dofs) is on the space of f, which may be a twin of the state's.
        if not compat.acts_on(condition, state) and not any(
            isinstance(control, fem.Function)
            and compat.prescribes(condition, control)
            and compat.acts_on(condition, control)
            and numbered_alike(control.function_space, space)
            for control in controls
        ):
            raise InputError(
                f"the Dirichlet condition bcs[{position}] is not on the state's function space: "
                "it, or its data, belong to another space or another mesh"
            )
        check_not_empty(condition, position, space.mesh)


def numbered_alike(space: Any, other: Any) -> bool:
    return bool(space.ufl_element() == other.ufl_element() and same_numbering(space, other))

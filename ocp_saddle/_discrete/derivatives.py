"""Differentiates UFL forms by state and control, and compiles the results."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.corealg.traversal import unique_pre_traversal

from .._base.errors import Error, InputError
from .checks import appears_in
from .jit import compile_form

_KINKS = (ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)


class Unknowns(NamedTuple):
    """The Functions at whose values the forms are assembled, in the order of `Fields`."""

    control: fem.Function
    state: fem.Function
    adjoint: fem.Function


@dataclass(frozen=True, eq=False)
class Compiled:
    """A compiled derivative."""

    form: fem.Form
    constant: bool  # does not depend on the state, the control or the adjoint
    everywhere: bool  # is integrated over all cells
    across_facets: bool  # couples neighbouring cells
    spaces: tuple[Any, ...]  # of its test and trial functions


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of one functional by control f and state u. Those that vanish are None."""

    f: Compiled | None
    u: Compiled | None
    ff: Compiled | None
    uu: Compiled | None
    fu: Compiled | None


def differentiate(functional: ufl.Form, unknowns: Unknowns, with_gradient: bool) -> Derivatives:
    f, u, _ = unknowns
    by_f, by_u = (_derivative(functional, x, ufl.TestFunction) for x in (f, u))
    return Derivatives(
        f=_compiled(by_f, unknowns) if with_gradient else None,
        u=_compiled(by_u, unknowns) if with_gradient else None,
        ff=jacobian(by_f, f, unknowns),
        uu=jacobian(by_u, u, unknowns),
        fu=jacobian(by_f, u, unknowns),
    )


def jacobian(residual: ufl.Form | None, by: fem.Function, unknowns: Unknowns) -> Compiled | None:
    """The matrix-valued derivative of a form with one test function, unless it vanishes."""
    return _compiled(_derivative(residual, by, ufl.TrialFunction), unknowns)


def is_smooth(form: ufl.Form, unknowns: Unknowns) -> bool:
    """Whether it has no kink. Derivatives cannot tell: UFL's second one of abs(f) is zero."""
    return not any(
        isinstance(node, _KINKS) and appears_in(node, *unknowns)
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
    )


def is_everywhere(integral: ufl.Integral) -> bool:
    return bool(integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere")


@contextmanager
def ufl_errors(name: str) -> Iterator[None]:
    """Turn what UFL and FFCx raise into an InputError about the form called `name`."""
    try:
        yield
    except Error:
        raise
    except ArityMismatch as error:  # no subclass of Exception
        raise InputError(f"the {name} must be linear in its test function: {error}") from error
    except Exception as error:
        raise InputError(f"the {name} cannot be compiled: {error}") from error


def _derivative(form: ufl.Form | None, unknown: fem.Function, argument: Any) -> ufl.Form | None:
    if form is None:
        return None
    result = expand_derivatives(ufl.derivative(form, unknown, argument(unknown.function_space)))
    return result if isinstance(result, ufl.Form) and not result.empty() else None


def _compiled(form: ufl.Form | None, unknowns: Unknowns) -> Compiled | None:
    if form is None:
        return None
    return Compiled(
        compile_form(form),
        constant=not appears_in(form, *unknowns),
        everywhere=any(map(is_everywhere, form.integrals())),
        across_facets=bool(form.integrals_by_type("interior_facet")),
        spaces=tuple(argument.ufl_function_space() for argument in form.arguments()),
    )

"""Differentiates UFL forms by the unknowns, and compiles the results."""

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

from ..._base.errors import Error, InputError
from ..compat.jit import compile_form
from ..input.integrals import with_fixed_measures
from ..input.unknowns import Slot, Unknowns
from ..spaces.describe import appears_in, terminals

_KINKS = (ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A compiled vector or matrix. Its rows belong to no slot if they are a squared norm's."""

    form: fem.Form
    rows: Slot | None
    columns: Slot | None
    constant: bool  # does not depend on the state, the control or the adjoint
    everywhere: bool  # is integrated over all cells
    across_facets: bool  # couples neighbouring cells
    spaces: tuple[Any, ...]  # of its test and trial functions
    data: tuple[Any, ...]  # its Functions and Constants


class Derivatives(NamedTuple):
    """Of one functional. Those that vanish are left out, and so are transposes."""

    first: list[Compiled]
    second: list[Compiled]


def prepared(form: ufl.Form, name: str, unknowns: Unknowns) -> ufl.Form:
    """A user's form, ready to be differentiated."""
    return unknowns.substituted(with_fixed_measures(form, name))


def differentiate(functional: ufl.Form, unknowns: Unknowns, with_gradient: bool) -> Derivatives:
    first, second = [], []
    for index, slot in enumerate(unknowns.slots):
        if (gradient := _derivative(functional, slot, ufl.TestFunction)) is not None:
            first += [compiled(gradient, slot, None, unknowns)] if with_gradient else []
            second += jacobians(gradient, slot, unknowns, unknowns.slots[index:])
    return Derivatives(first, second)


def jacobians(
    residual: ufl.Form, rows: Slot | None, unknowns: Unknowns, by: list[Slot]
) -> list[Compiled]:
    """The matrix-valued derivatives of a form with one test function, unless they vanish."""
    pairs = ((slot, _derivative(residual, slot, ufl.TrialFunction)) for slot in by)
    return [compiled(form, rows, slot, unknowns) for slot, form in pairs if form is not None]


def is_smooth(form: ufl.Form, unknowns: Unknowns) -> bool:
    """Whether it has no kink. Derivatives cannot tell: UFL's second one of abs(f) is zero."""
    return not any(has_kink(integral.integrand(), unknowns) for integral in form.integrals())


def has_kink(expression: Any, unknowns: Unknowns) -> bool:
    return any(
        isinstance(node, _KINKS) and appears_in(node, *unknowns.functions)
        for node in unique_pre_traversal(expression)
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


def _derivative(form: ufl.Form, slot: Slot, argument: Any) -> ufl.Form | None:
    if not appears_in(form, slot.function):
        return None
    result = expand_derivatives(ufl.derivative(form, slot.function, argument(slot.space)))
    return result if isinstance(result, ufl.Form) and not result.empty() else None


def compiled(
    form: ufl.Form, rows: Slot | None, columns: Slot | None, unknowns: Unknowns
) -> Compiled:
    return Compiled(
        compile_form(form),
        rows,
        columns,
        constant=not appears_in(form, *unknowns.functions),
        everywhere=any(map(is_everywhere, form.integrals())),
        across_facets=bool(form.integrals_by_type("interior_facet")),
        spaces=tuple(argument.ufl_function_space() for argument in form.arguments()),
        data=tuple(terminals(form)),
    )

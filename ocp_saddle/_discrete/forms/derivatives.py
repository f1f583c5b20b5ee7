"""Differentiates UFL forms by the unknowns, and compiles the results."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.corealg.traversal import unique_pre_traversal

from ..._base.errors import Error, InputError
from ..._base.parallel import on_any_rank
from ..compat.kernels import Kernel, inputs_of
from ..input.integrals import with_fixed_measures
from ..input.unknowns import Slot, Unknowns
from ..spaces.describe import appears_in
from .mass_multiples import MassFactor, mass_factor

_KINKS = (ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)

_Derived = tuple[tuple[int, ...], ufl.Form | None]  # by the slots with these numbers
_known: dict[Hashable, list[tuple[tuple[int, ...], Kernel, MassFactor | None]]] = {}
_MOST_KNOWN = 256  # bounds the memory of a process that states ever new forms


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
    mass_factor: MassFactor | None  # if it is a multiple of the mass matrix of its spaces


class Derivatives(NamedTuple):
    """Of one functional. Those that vanish are left out, and so are transposes."""

    first: list[Compiled]
    second: list[Compiled]


def prepared(form: ufl.Form, name: str, unknowns: Unknowns) -> ufl.Form:
    """A user's form, ready to be differentiated."""
    return unknowns.substituted(with_fixed_measures(form, name))


def differentiate(functional: ufl.Form, unknowns: Unknowns, with_gradient: bool) -> Derivatives:
    def derive() -> Iterator[_Derived]:
        for i, slot in enumerate(slots := unknowns.slots):
            if (gradient := _derivative(functional, slot, ufl.TestFunction)) is not None:
                if with_gradient:
                    yield (i,), gradient
                for j in range(i, len(slots)):
                    yield (i, j), _derivative(gradient, slots[j], ufl.TrialFunction)

    found = Derivatives([], [])
    for (rows, *columns), kernel, factor in _kernels(functional, unknowns, with_gradient, derive):
        spaces = [slot.space for slot in (rows, *columns)]
        slots = rows, columns[0] if columns else None
        found[len(columns)].append(_bound(kernel, factor, functional, spaces, *slots, unknowns))
    return found


def jacobians(residual: ufl.Form, rows: Slot | None, unknowns: Unknowns) -> list[Compiled]:
    """The matrix-valued derivatives of a form with one test function, unless they vanish."""

    def derive() -> Iterator[_Derived]:
        for j, slot in enumerate(unknowns.slots):
            yield (j,), _derivative(residual, slot, ufl.TrialFunction)

    space = residual.arguments()[0].ufl_function_space()
    return [
        _bound(kernel, factor, residual, [space, slot.space], rows, slot, unknowns)
        for (slot,), kernel, factor in _kernels(residual, unknowns, True, derive)
    ]


def compiled(form: ufl.Form, rows: Slot | None, unknowns: Unknowns) -> Compiled:
    """A form with one test function, as it is."""
    [(_, kernel, _)] = _kernels(form, unknowns, False, lambda: [((), form)])
    space = form.arguments()[0].ufl_function_space()
    return _bound(kernel, None, form, [space], rows, None, unknowns)


def _kernels(
    form: ufl.Form, unknowns: Unknowns, variant: bool, derive: Callable[[], Iterable[_Derived]]
) -> list[tuple[list[Slot], Kernel, MassFactor | None]]:
    """Of the forms that `derive` gives. They are derived once for all meshes of a run.

    A signature holds all of a form but its mesh, its tags and the values of its data. Beside it,
    the derivatives depend only on which of the form's Functions are the unknowns.
    """
    places = {id(x): place for place, x in enumerate(inputs_of(form))}
    key = form.signature(), variant, tuple(places.get(id(s.function)) for s in unknowns.slots)
    if on_any_rank(unknowns.mesh.comm, key not in _known):  # the compiler is collective
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        _known[key] = [(by, Kernel(x, form), mass_factor(x)) for by, x in derive() if x is not None]
    return [([unknowns.slots[i] for i in by], kernel, factor) for by, kernel, factor in _known[key]]


def _bound(
    kernel: Kernel,
    factor: MassFactor | None,
    parent: ufl.Form,
    spaces: list[Any],
    rows: Slot | None,
    columns: Slot | None,
    unknowns: Unknowns,
) -> Compiled:
    data = kernel.data(parent)
    return Compiled(
        kernel.bound(parent, spaces),
        rows,
        columns,
        constant=not appears_in(data, *unknowns.functions),
        everywhere=("cell", "everywhere") in kernel.measures,
        across_facets=any(kind == "interior_facet" for kind, _ in kernel.measures),
        spaces=tuple(spaces),
        data=tuple(data),
        mass_factor=factor,
    )


def is_smooth(form: ufl.Form, unknowns: Unknowns) -> bool:
    """Whether it has no kink. Derivatives cannot tell: UFL's second one of abs(f) is zero."""
    return not any(has_kink(integral.integrand(), unknowns) for integral in form.integrals())


def has_kink(expression: Any, unknowns: Unknowns) -> bool:
    return any(
        isinstance(node, _KINKS) and appears_in(node, *unknowns.functions)
        for node in unique_pre_traversal(expression)
    )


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

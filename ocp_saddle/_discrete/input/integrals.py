"""Fixes the measures of a form, so that its derivatives are those of the discrete form."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import compute_form_data

from ..._base.errors import InputError

# Degrees by the signature of the form, which is the same on each refinement of a mesh.
_known_degrees: dict[str, dict[tuple[Any, ...], int]] = {}
_MOST_KNOWN = 256  # bounds the memory of a process that states ever new forms


def with_fixed_measures(form: ufl.Form, name: str) -> ufl.Form:
    """The same discrete form, with one subdomain and an explicit quadrature degree an integral.

    FFCx guesses a degree for each form on its own. A gradient integrated by another rule than its
    objective would be the gradient of another problem.
    """
    degrees, tags = _degrees_chosen_by_ffcx(form), _tags(form, name)
    integrals = []
    for integral in form.integrals():
        kind = integral.integral_type()
        for subdomain in _subdomains(integral):
            metadata = dict(integral.metadata())
            key = _group(integral, "otherwise" if subdomain == "everywhere" else subdomain)
            if metadata.get("quadrature_degree", -1) < 0 and key in degrees:
                metadata["quadrature_degree"] = degrees[key]
            if subdomain != "everywhere" and tags[kind] is None:
                raise InputError(
                    f"the {name} is integrated over subdomain {subdomain}, "
                    "but its measure has no subdomain_data"
                )
            integrals.append(
                ufl.Integral(
                    integral.integrand(),
                    kind,
                    integral.ufl_domain(),
                    subdomain,
                    metadata,
                    tags[kind],
                )
            )
    return ufl.Form(integrals)


def is_everywhere(integral: ufl.Integral) -> bool:
    return bool(integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere")


def _subdomains(integral: ufl.Integral) -> tuple[Any, ...]:
    subdomain = integral.subdomain_id()
    return subdomain if isinstance(subdomain, tuple) else (subdomain,)


def _group(integral: ufl.Integral, subdomain: Any) -> tuple[Any, ...]:
    """FFCx sums the integrands that agree in this, and gives the sum one rule."""
    metadata = dict(integral.metadata())
    metadata.pop("estimated_polynomial_degree", None)
    return integral.integral_type(), subdomain, repr(sorted(metadata.items()))


def _degrees_chosen_by_ffcx(form: ufl.Form) -> dict[tuple[Any, ...], int]:
    signature = form.signature()
    if signature not in _known_degrees:
        if len(_known_degrees) >= _MOST_KNOWN:
            _known_degrees.clear()
        _known_degrees[signature] = _estimated_degrees(form)
    return _known_degrees[signature]


def _estimated_degrees(form: ufl.Form) -> dict[tuple[Any, ...], int]:
    data = compute_form_data(
        form,
        do_apply_function_pullbacks=True,
        do_apply_integral_scaling=True,
        do_apply_geometry_lowering=True,
        preserve_geometry_types=(ufl.classes.Jacobian,),
        do_append_everywhere_integrals=False,
    )
    return {
        _group(integral, subdomain): int(np.max(integral.metadata()["estimated_polynomial_degree"]))
        for group in data.integral_data
        for integral in group.integrals
        for subdomain in _subdomains(integral)
    }


def _tags(form: ufl.Form, name: str) -> dict[str, Any]:
    """DOLFINx reads the tags of the first integral of each type only, so all must carry them."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        kind, own = integral.integral_type(), integral.subdomain_data()
        if tags.get(kind) is None:
            tags[kind] = own
        elif own is not None and own is not tags[kind]:
            raise InputError(f"the {kind} integrals of the {name} must share one subdomain_data")
    return tags

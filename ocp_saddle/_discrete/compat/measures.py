"""Lets `dx` and `dx(1)` meet in one form on DOLFINx 0.9, as they can on 0.5 and 0.11."""

import functools
from typing import Any

import ufl


def let_bare_measures_mix() -> None:
    """Make a form report, for an integral without tags, those of the others of its type.

    DOLFINx 0.9 asserts that all are one object, though a bare measure reads none. The repair is in
    UFL because users pass forms with a Domain's measures straight to DOLFINx too.
    """
    as_given = ufl.Form.subdomain_data

    @functools.wraps(as_given)
    def subdomain_data(form: ufl.Form) -> dict[Any, dict[str, list[Any]]]:
        return {
            mesh: {kind: _filled(tags) for kind, tags in by_kind.items()}
            for mesh, by_kind in as_given(form).items()
        }

    ufl.Form.subdomain_data = subdomain_data


def _filled(tags: list[Any]) -> list[Any]:
    shared = next((own for own in tags if own is not None), None)
    return [shared if own is None else own for own in tags]

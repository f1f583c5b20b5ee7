"""The terms of the objective. `term.py` has the protocol, and each kind has a file."""

import ufl

from ..derivatives import Unknowns
from .form import FormTerm
from .term import Term


def as_terms(objective: ufl.Form, unknowns: Unknowns) -> list[Term]:
    """Compile what the user gave as the objective."""
    return [FormTerm(objective, unknowns)]

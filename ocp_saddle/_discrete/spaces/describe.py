"""Looks into what a user gave: what it is, and which Functions and Constants it holds."""

from typing import Any

import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals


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


def terminals(given: Any) -> list[Any]:
    """The Functions and Constants in a form, an expression, or a sequence of these."""
    if isinstance(given, ufl.Form):
        return terminals([integral.integrand() for integral in given.integrals()])
    if isinstance(given, list | tuple):
        return list({id(x): x for part in given for x in terminals(part)}.values())
    if not isinstance(given, ufl.core.expr.Expr):
        return []
    kinds = fem.Function | fem.Constant
    return [x for x in traverse_unique_terminals(given) if isinstance(x, kinds)]


def appears_in(expression: Any, *wanted: Any) -> bool:
    return any(present is one for present in terminals(expression) for one in wanted)

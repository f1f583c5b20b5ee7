"""Valid forms on which FFCx fails. Its functions are replaced only while this package compiles."""

from contextlib import ExitStack
from typing import Any

import ufl
from dolfinx import fem
from ffcx.ir.analysis import factorization
from ufl.classes import Conditional, Zero

from .release import RELEASE

_insert = factorization.graph_insert


def mend_ffcx(stack: ExitStack) -> None:
    """Until `stack` closes."""
    replace_for_now(stack, factorization, "graph_insert", _insert_with_zero_branches)
    replace_for_now(stack, Conditional, "_ufl_expr_reconstruct_", _conditional_or_zero)
    if RELEASE == (0, 5):  # FFCx makes a C identifier of str(function), which is the user's name
        replace_for_now(stack, fem.Function, "__str__", lambda function: f"w{function.count()}")


def mesh_kept(form: ufl.Form) -> ExitStack:
    """FFCx 0.5 gives the mesh of a form that it compiles another element. That would change the
    signatures of all later forms on this mesh, which then miss the cache."""
    stack = ExitStack()
    for domain in form.ufl_domains() if RELEASE == (0, 5) else ():
        replace_for_now(stack, domain, "_ufl_coordinate_element", domain.ufl_coordinate_element())
    return stack


def replace_for_now(stack: ExitStack, owner: Any, name: str, replacement: Any) -> None:
    """Replace an attribute of a module or class until `stack` closes."""
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, replacement)


def _insert_with_zero_branches(graph: Any, expression: Any) -> int:
    """FFCx factors conditional(c, v[0], v[1]) into conditional(c, 1, 0) v[0] + ..., but leaves the
    new zero out of its graph. The derivative by a vector in a conditional has that form."""
    if isinstance(expression, Conditional):
        for branch in expression.ufl_operands:
            if isinstance(branch, Zero):
                _insert(graph, branch)
    return int(_insert(graph, expression))


def _conditional_or_zero(_old: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Older UFL keeps conditional(c, 0, 0), as off the diagonal of conditional(c, a I, b I), and
    FFCx then takes it for a term that lacks its trial function."""
    if isinstance(if_true, Zero) and isinstance(if_false, Zero):
        return if_true
    return ufl.conditional(condition, if_true, if_false)

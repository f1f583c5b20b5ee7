"""Bounds on functionals. Each becomes an unknown of the state, which carries its bounds."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.errors import InputError
from ..spaces.describe import describe


class Constraint:
    """lower <= form <= upper, for a functional of the unknowns. Equal bounds make an equation.

    Each bound is None, a number or a scalar Constant. Under time the form is summed over the steps
    as the objective is, unless it is `time.final(form)`.
    """

    def __init__(self, form: Any, lower: Any = None, upper: Any = None) -> None:
        self.form, self.lower, self.upper = form, lower, upper
        if lower is None and upper is None:
            raise InputError("a Constraint needs a lower or an upper bound")
        interval(self)


def interval(constraint: Constraint) -> tuple[float, float]:
    """The bounds as they are now."""
    lower, upper = _number(constraint.lower, -np.inf), _number(constraint.upper, np.inf)
    if not lower <= upper or lower == np.inf or upper == -np.inf:
        raise InputError(
            f"no value lies between a constraint's lower bound {lower:g} and upper bound {upper:g}"
        )
    return lower, upper


def _number(bound: Any, default: float) -> float:
    if isinstance(bound, fem.Constant) and not bound.ufl_shape:
        return float(bound.value)
    if not isinstance(bound, Real | None):
        raise InputError(
            f"a constraint's bound must be a number or a scalar Constant, not {describe(bound)}"
        )
    return default if bound is None else float(bound)

"""The weight of a term: a number, or a Constant that is read anew at each step of each solve."""

from typing import Any, ClassVar

import numpy as np
from dolfinx import fem

from ...._base.errors import InputError
from ...._base.user_arrays import as_number, is_array
from ...input.settable import Settable


class Weighted(Settable):
    """A user's term with a `weight`, which may be set between solves."""

    _settable: ClassVar[tuple[str, ...]] = ("weight",)
    weight: Any

    def __init__(self, weight: Any) -> None:
        vars(self)["weight"] = self._checked("weight", weight)

    def _checked(self, name: str, value: Any) -> Any:
        _number(value, type(self).__name__)
        return value


def weight_of(term: Weighted) -> float:
    """At the current step. A weight for each reading counts as one here."""
    return 1.0 if is_array(term.weight) else _number(term.weight, type(term).__name__)


def _number(weight: Any, kind: str) -> float:
    name = f"the weight of {kind}"
    if isinstance(weight, fem.Constant) and not weight.ufl_shape:
        value = float(weight.value)
    elif type(weight) in (int, float):  # it is read at each step, and `as_number` is slow
        value = float(weight)
    else:
        value = as_number(weight, name, "a number or a scalar Constant")
    if not 0 <= value < np.inf:
        raise InputError(f"{name} must be finite and not negative, not {value:g}")
    return value

"""The weight of a term: a number, or a Constant that is read anew at each step of each solve."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ...._base.errors import InputError
from ...spaces.describe import describe


def weight_value(weight: Any, name: str) -> float:
    is_constant = isinstance(weight, fem.Constant) and not weight.ufl_shape
    if not (is_constant or isinstance(weight, Real)):
        raise InputError(
            f"the weight of {name} must be a number or a scalar Constant, not {describe(weight)}"
        )
    value = float(weight.value if is_constant else weight)
    if not 0 <= value < np.inf:
        raise InputError(f"the weight of {name} must be finite and not negative, not {value:g}")
    return value

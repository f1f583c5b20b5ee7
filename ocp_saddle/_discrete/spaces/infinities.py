"""Expressions that are infinite in places, such as a bound on a part of the domain.

FFCx cannot write an infinite number, and an infinite coefficient times a basis function that is
zero gives NaN. So a huge number stands in for infinity while the expression is evaluated.
"""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..compat.mesh import cell_dofs

_STAND_IN = 1e150  # its square is still finite
_INFINITE_FROM = 1e100  # leaves room for small factors in front of the stand-in, and for real data


class FiniteTwin:
    """`expression` is `source` with stand-ins. Call `refresh` before each evaluation."""

    def __init__(self, source: Any, name: str) -> None:
        self._source = source
        self._copies: dict[fem.Function, fem.Function] = {}
        numbers = {}
        for terminal in traverse_unique_terminals(source):
            if isinstance(terminal, fem.Function):
                if len(terminal.function_space.component()):
                    raise InputError(f"{name} holds a sub() of a Function: collapse it first")
                self._copies[terminal] = fem.Function(terminal.function_space)
            elif isinstance(terminal, ufl.classes.FloatValue):
                if math.isnan(value := float(terminal)):
                    raise InputError(f"{name} holds a number that is NaN")
                if math.isinf(value):
                    numbers[terminal] = ufl.as_ufl(math.copysign(_STAND_IN, value))
        self.expression = ufl.replace(source, {**numbers, **self._copies})

    def refresh(self) -> None:
        for function, copy in self._copies.items():
            copy.x.array[:] = np.clip(function.x.array, -_STAND_IN, _STAND_IN)
            copy.x.scatter_forward()

    def with_infinities(self, values: Array) -> Array:
        """Put infinity back into `values`, which has a row for each of this rank's cells."""
        signs = np.sign(values)
        if isinstance(self._source, fem.Function):
            copy = self._copies[self._source]
            coefficients = copy.x.array[cell_dofs(copy.function_space)[: len(values)]]
            # Basis functions of degree 2 are negative in places, which must not flip the sign.
            infinite = np.sign(coefficients) * (np.abs(coefficients) >= _INFINITE_FROM)
            common = np.sign(infinite.max(axis=1, initial=0) + infinite.min(axis=1, initial=0))
            signs = np.where(common[:, None] != 0, common[:, None], signs)
        return np.where(np.abs(values) >= _INFINITE_FROM, np.copysign(np.inf, signs), values)

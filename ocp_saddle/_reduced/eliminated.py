"""The objective by the user's controls alone: the levels that the solver adds are solved for.

An enclosed pressure whose level matters has that level as a control, and its mean as a constraint.
Those constraints are linear in the levels, so one small solve eliminates both.
"""

from functools import cached_property

import numpy as np

from .._base.algebra import Array
from .._base.fields import Fields
from .._pde.failures import InnerFailure
from .._problem.derivatives import Hessian
from .function import ReducedFunction, Slope, Value


class Eliminated:
    """At one control. `levels` marks their entries, and the last constraints are theirs."""

    def __init__(self, function: ReducedFunction, value: Value, levels: Array) -> None:
        self._function, self.value, self._levels = function, value, levels
        self._count = function.comm.bcast(int(levels.sum()))

    @classmethod
    def at(
        cls, function: ReducedFunction, x: Fields, levels: Array, is_warm: bool
    ) -> "Eliminated | None":
        """None if the PDE has no solution there."""
        if (value := function.value(x, is_warm)) is None:
            return None
        point = cls(function, value, levels)
        if not point._count:
            return point
        f = x.f + point._level_change(value.constraints[-point._count :])
        value = function.value(value.x._replace(f=f))
        return value and cls(function, value, levels)

    @cached_property
    def slope(self) -> Slope:
        if (slope := self._function.slope(self.value)) is None:
            raise InnerFailure("the derivatives are not finite")
        return slope

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The gradients of the levels' constraints, and on all ranks their square part."""
        rows = self.slope.rows[-self._count :]
        return rows, self._function.comm.bcast(rows[:, self._levels])

    def _level_change(self, defects: Array) -> Array:
        change = np.zeros(len(self._levels))
        change[self._levels] = self._function.on_first_rank(
            -np.linalg.solve(self._rows[1], defects)
        )
        return change

    def _prices(self, gradient: Array) -> Array:
        """Those under which the levels are stationary."""
        prices = np.zeros(len(self.value.constraints))
        if self._count:
            by_levels = self._function.comm.bcast(gradient[self._levels])
            prices[-self._count :] = -np.linalg.solve(self._rows[1].T, by_levels)
        return prices

    def _along_constraints(self, gradient: Array) -> Array:
        return gradient + self._prices(gradient) @ self.slope.rows if self._count else gradient

    @cached_property
    def gradient(self) -> Array:
        return self._along_constraints(self.slope.gradient)

    @cached_property
    def _hessians(self) -> list[Hessian]:
        return self.slope.hessians(self._prices(self.slope.gradient))

    def hessian_times(self, df: Array) -> Array:
        if self._count:
            df = df + self._level_change(self._function.comm.allreduce(self._rows[0] @ df))
        return self._along_constraints(self.slope.product(self._hessians, df))

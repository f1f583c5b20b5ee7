"""The objective by the user's controls alone: the levels that the solver adds are solved for.

A field that the PDE fixes only up to a constant has that level as a control. An enclosed pressure
also has its mean as a constraint, which is linear in the level. Any other level minimises J.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from .._base.algebra import NOISE, Array, ratio, summed, total
from .._base.fields import Fields
from .._pde.failures import InnerFailure
from .._problem.derivatives import Hessian
from .function import ReducedFunction, Slope, Value

_MOST_STEPS = 50  # of Newton's method on the levels. One does if J is quadratic in the state


class Eliminated:
    """At one control. `levels` marks their entries, and the last `count` constraints are theirs."""

    def __init__(self, function: ReducedFunction, value: Value, levels: Array, count: int) -> None:
        self._function, self.value, self._levels, self._count = function, value, levels, count
        self._comm = function.comm

    @classmethod
    def at(
        cls, function: ReducedFunction, x: Fields, levels: Array, count: int, is_warm: bool
    ) -> "Eliminated | None":
        """None if the PDE has no solution there."""
        if (value := function.value(x, is_warm)) is None:
            return None
        point = cls(function, value, levels, count).on_constraints()
        return point and point.with_best_levels()

    def on_constraints(self) -> "Eliminated | None":
        defects = self.value.constraints[-self._count :]
        return self._moved(self._level_change(defects)) if self._count else self

    def _moved(self, df: Array) -> "Eliminated | None":
        value = self._function.value(self.value.x._replace(f=self.value.x.f + df))
        return value and Eliminated(self._function, value, self._levels, self._count)

    def with_best_levels(self, steps_left: int = _MOST_STEPS) -> "Eliminated | None":
        if not len(self._loose):
            return self
        if steps_left == 0:
            raise InnerFailure("no level of the floating field was found that minimises J")
        slopes, noise = self._by_loose(self.slope.gradient), NOISE * self.slope.terms
        amounts = -self._curvatures[1] @ slopes
        step = amounts @ self._loose
        if -amounts @ slopes <= noise:
            self._refuse_endless_fall(slopes)
            return self._moved(step)
        for halvings in range(_MOST_STEPS):
            after = self._moved(step / 2**halvings)
            if after is not None and after.value.objective <= self.value.objective + noise:
                return after.with_best_levels(steps_left - 1)
        return None

    def _refuse_endless_fall(self, slopes: Array) -> None:
        images, inverse = self._curvatures
        left = slopes - np.array([self._by_loose(image) for image in images]) @ inverse @ slopes
        terms = total(self._comm, np.abs(self.slope.partial.u))
        if np.abs(left).max() > np.sqrt(NOISE) * (terms + np.abs(slopes).max()):
            raise InnerFailure("J has no minimum over the level of a floating field")

    @cached_property
    def slope(self) -> Slope:
        if (slope := self._function.slope(self.value)) is None:
            raise InnerFailure("the derivatives are not finite")
        return slope

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The gradients of the levels' constraints, and on all ranks their part by the levels."""
        rows = self.slope.rows[-self._count :]
        return rows, self._comm.bcast(rows[:, self._levels])

    def _on_levels(self, amounts: Array) -> Array:
        change = np.zeros(len(self._levels))
        change[self._levels] = self._function.on_first_rank(amounts)
        return change

    @cached_property
    def _loose(self) -> Array:
        """A row for each change of the levels that their constraints allow."""
        size = self._comm.bcast(int(self._levels.sum()))
        if size == self._count:
            return np.zeros((0, len(self._levels)))
        basis = null_space(self._rows[1]).T if self._count else np.eye(size)
        return np.array([self._on_levels(amounts) for amounts in basis])

    def _by_loose(self, gradient: Array) -> Array:
        return summed(self._comm, self._loose @ gradient)

    @cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        """The Hessian's images of the loose rows, and the inverse of its magnitude on these."""
        images = np.array([self.slope.product(self._hessians, row) for row in self._loose])
        values, vectors = np.linalg.eigh([self._by_loose(image) for image in images])
        signs = np.random.default_rng(self._comm.rank).choice([-1.0, 1.0], len(self.value.x.u))
        by_f, by_u = np.zeros(len(self._levels)), np.zeros(len(signs))
        self._hessians[0].add_product(0 * by_f, signs, by_f, by_u)
        is_felt = np.abs(values) > NOISE * total(self._comm, np.abs(by_u))
        return images, (vectors * ratio(is_felt, np.abs(values))) @ vectors.T

    def _level_change(self, defects: Array) -> Array:
        return self._on_levels(-np.linalg.pinv(self._rows[1]) @ defects)

    def _prices(self, gradient: Array) -> Array:
        """Those under which the levels are stationary."""
        prices = np.zeros(len(self.value.constraints))
        if self._count:
            by_levels = self._comm.bcast(gradient[self._levels])
            prices[-self._count :] = -by_levels @ np.linalg.pinv(self._rows[1])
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
            df = df + self._level_change(summed(self._comm, self._rows[0] @ df))
        image = self.slope.product(self._hessians, df)
        if len(self._loose):
            images, inverse = self._curvatures
            image -= inverse @ self._by_loose(image) @ images
        return self._along_constraints(image)

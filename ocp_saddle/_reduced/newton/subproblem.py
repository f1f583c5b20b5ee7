"""The quadratic model of a step, g . d + d . H d / 2, within the bounds and linearised constraints.

Its unknowns are d and, after them on rank 0, the change t = A d of each constraint. So bounds on
controls and on constraints are treated alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, summed, total
from ..._problem.conjugate import Solution, System
from ..function import Slope
from .hessian import ReducedHessian
from .trust import trusted_changes


class Move(NamedTuple):
    solution: Solution
    sides: Array  # +1 or -1 for each unknown that is taken to be at its upper or lower bound
    on_bounds: bool  # those unknowns are exactly there


class Subproblem:
    def __init__(
        self,
        hessian: ReducedHessian,
        first: Array,
        on_iteration: Callable[[], None],
        pace: float = np.inf,
    ) -> None:
        """`first` is the first guess of the controls, and `pace` that of each `System`."""
        self._first, self._pace = first, pace
        self.hessian, self._on_iteration = hessian, on_iteration
        self.control, self.comm = hessian.control, hessian.control.comm
        self._last: tuple[tuple[Array, ...], System] | None = None
        self.move_to(hessian.slope)

    def move_to(self, slope: Slope) -> None:
        """On its own, this suits a point with the same Hessian."""
        self.slope = self.hessian.slope = slope
        function, value = slope.function, slope.value
        self.joined = lambda d, t: np.concatenate([d, function.on_first_rank(t)]) if len(t) else d
        self.count, control = len(value.constraints), self.control
        room = control.lower - value.x.f, control.upper - value.x.f
        least, most = trusted_changes(value.x.f, self._first, function.problem.coefficients)
        none = np.zeros(self.count, dtype=bool)
        self._is_trust = self.joined(least > room[0], none), self.joined(most < room[1], none)
        self.lower = self.joined(np.maximum(room[0], least), function.lower - value.constraints)
        self.upper = self.joined(np.minimum(room[1], most), function.upper - value.constraints)
        self.movable = self.joined(control.free, np.ones(self.count, dtype=bool))

    def true_sides(self, sides: Array) -> Array:
        """Without those that are only limits of the step."""
        return sides * ~np.where(sides < 0, *self._is_trust)

    def split(self, values: Array) -> tuple[Array, Array]:
        """The controls' part, and on all ranks that of the constraints."""
        size = len(self.control.free)
        return values[:size], self.slope.function.on_all_ranks(values[size:])

    def changes(self, d: Array) -> Array:
        """A d."""
        return summed(self.comm, self.slope.rows @ d)

    def start(self, d: Array, y: Array) -> Solution:
        return Solution(d, self.hessian.times(d) if total(self.comm, d != 0) else 0 * d, y)

    def gradient(self, at: Solution) -> Array:
        """Of the model's Lagrangian, by d and by t."""
        return self.joined(self.slope.gradient + at.image + at.y @ self.slope.rows, -at.y)

    def energy(self, at: Solution) -> float:
        """About twice what the step gains."""
        return max(abs(dot(self.comm, at.d, x)) for x in (at.image, self.slope.gradient))

    def system(self, free: Array, shift: Array, softness: Array) -> System:
        """The last one with its directions, if it has the same matrix."""
        given, last = (free, shift, softness, np.array(self.hessian.damping)), self._last
        same = last and all(map(np.array_equal, given, last[0]))
        if last is None or total(self.comm, not same):
            self._last = last = None  # its vectors go first
            invert = self.hessian.inverse(free, shift)
            system = System(self.hessian, invert, *given[:3], self._on_iteration, self._pace)
            self._last = last = (given, system)
        return last[1]

    def system_on(self, sides: Array) -> System:
        on_controls, on_constraints = self.split(sides)
        free = self.control.free & (on_controls == 0)
        return self.system(
            free, np.broadcast_to(0.0, len(free)), np.where(on_constraints, 0.0, np.inf)
        )

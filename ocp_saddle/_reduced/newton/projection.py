"""Solves a step's quadratic model within bounds alone, by conjugate gradients and projections.

Each round minimises over the entries that no bound holds, for as long as that set seems right,
and then projects into the bounds (More and Toraldo). Bounds let go only once they pull harder than
the free entries do (Dostal). The model falls in every round, so no set comes back, as sets do under
a small cost with primal-dual active sets. Only a cost like a mass matrix allows clipping.
"""

from functools import partial

import numpy as np

from ..._base.algebra import Array, dot, ratio, summed, total
from ..._problem.conjugate import Solution, Tolerance
from ..._problem.held import sides_held
from .search import SUFFICIENT
from .subproblem import Move, Subproblem

_MOST_ROUNDS, _MOST_TRIALS = 200, 30  # the interior-point method takes over after either
# The share of a round's change that may lie beyond the bounds. Less restarts conjugate gradients
# more often, and more clips away what they have gained.
_BEYOND = 0.3
# Times what is left to gain on the free entries: an excess that ends a round too. More solves on a
# wrong set for longer.
_EXCESS = 100.0


class Projection:
    def __init__(self, model: Subproblem, tolerance: Tolerance) -> None:
        self._model, self._comm, self._tolerance = model, model.comm, tolerance
        self._weights = ratio(model.movable, model.hessian.diagonal)

    @staticmethod
    def suits(model: Subproblem) -> bool:
        cost = model.slope.cost
        is_plain = not (model.count or model.hessian.dense.count)
        return is_plain and model.control.bounded and not (cost.stiff or np.ndim(cost.boost))

    def solve(self) -> Move:
        """Unless it settles, the move is not `on_bounds`."""
        model, none = self._model, np.zeros(0)
        at = Solution(zero := np.zeros(len(model.lower)), zero, none)
        for _ in range(_MOST_ROUNDS):
            gradient = model.slope.gradient + at.image
            held = sides_held(at.d, model.lower, model.upper, gradient, model.control)
            held *= model.movable
            if model.control.layout.twins:  # of two twins, one may be held without being there
                there = np.where(held > 0, model.upper, np.where(held < 0, model.lower, at.d))
                if total(self._comm, there != at.d):
                    at = model.start(there, none)
                    continue
            reached = (at.d >= model.upper).astype(np.int8) - (at.d <= model.lower)
            sides = np.where(held != 0, held, reached * (gradient != 0))
            inside, pulled = self._squares(gradient, sides)
            if self._is_solved(inside + pulled, at):
                return Move(at, held, True)
            sides = held if pulled > inside else sides
            is_over = partial(self._is_over, at, sides)
            system = model.system_on(sides)
            found = system.solve(-model.slope.gradient, none, at, Tolerance(0.0), is_over)
            del system  # so that its vectors go before the next system's come
            if (lower := self._projected(at, found)) is None:
                return Move(at, held, found.complete)
            at = lower
        return Move(at, held, False)

    def _squares(self, gradient: Array, sides: Array) -> Array:
        """Of the gradient: on the free entries, and where it pulls entries off their bounds."""
        scaled, model = gradient * self._weights, self._model
        is_pulled = (sides * gradient > 0) & (model.lower < model.upper)
        for plus, minus in model.control.layout.twins:  # a twin waits until the other is at zero
            is_pulled[plus] &= (sides[minus] != 0) | ~model.movable[minus]
            is_pulled[minus] &= sides[plus] != 0
        scaled *= gradient
        return summed(self._comm, [scaled @ (sides == 0), scaled @ is_pulled])

    def _is_solved(self, left: float, at: Solution) -> bool:
        energy = self._model.energy(at)
        return self._tolerance.is_met(left, energy, energy)

    def _is_over(self, start: Solution, sides: Array, at: Solution) -> bool:
        """Whether the round has come as far as its free entries deserve."""
        model, diagonal = self._model, self._model.hessian.diagonal
        inside, pulled = self._squares(model.slope.gradient + at.image, sides)
        changes = (np.clip(at.d, model.lower, model.upper) - at.d, at.d - start.d)
        beyond, moved = summed(self._comm, [np.square(x, out=x) @ diagonal for x in changes])
        is_wrong = pulled > inside or beyond > min(_BEYOND**2 * moved, _EXCESS * inside)
        return moved > 0 and (is_wrong or self._is_solved(inside + pulled, at))

    def _projected(self, start: Solution, found: Solution) -> Solution | None:
        """A lower point on the way to `found`, within the bounds. None if only rounding is left."""
        model, d = self._model, found.d
        gradient = model.slope.gradient + start.image
        for trial in range(_MOST_TRIALS):
            d = start.d + (d - start.d) / 2 if trial else d
            change = (clipped := np.clip(d, model.lower, model.upper)) - start.d
            if (slope := dot(self._comm, gradient, change)) >= 0:
                continue
            if total(self._comm, clipped != d):
                image = model.hessian.times(change)
            else:
                image = (found.image - start.image) / 2**trial
            if slope + dot(self._comm, change, image) / 2 <= SUFFICIENT * slope:
                return Solution(clipped, start.image + image, start.y)
        return None

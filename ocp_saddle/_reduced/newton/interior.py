"""Solves a step's quadratic model by Mehrotra's interior-point method.

Its iterations hardly grow with the mesh, where active sets move by one cell a round. It ends near
the bounds, and the active sets of the next step finish from there.
"""

from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, largest, ratio, summed, total
from ..._base.fields import NO_BOUND
from ..._problem.conjugate import Solution, Tolerance
from .subproblem import Move, Subproblem

_SIDES = np.array([[-1.0], [1.0]])  # the rows of slacks and multipliers: lower bound, upper bound
_INSET = 0.2  # the most that the start is moved from a bound, as a share of the room between both
_TO_BOUNDARY = 0.99  # of a slack or multiplier that one iteration may use up. More risks jamming
_RTOL = 0.03  # of the linear solves. Less costs products, and more costs iterations
# The last gap, over the step's energy. Less finds the active set more surely, for more solves.
_GAPS = (1e-9, 1e-2)
_MOST_ITERATIONS = 50  # fewer leave the active sets a poorer start


class _Direction(NamedTuple):
    solution: Solution
    dx: Array
    ds: Array
    dz: Array


class Interior:
    """`trial` is a step that ignores some bounds. It only tells the size of the unknowns."""

    def __init__(self, model: Subproblem, trial: Solution) -> None:
        self._model, self._comm = model, model.comm
        lower, upper, control = model.lower, model.upper, model.control
        self._free = model.movable & (lower < upper)
        self._exists = (np.abs([lower, upper]) < NO_BOUND) & self._free
        inset = np.minimum(self._sizes(trial), _INSET * (upper - lower))
        self._x = np.clip(0.0, lower + inset, upper - inset) * model.movable
        self._at = model.start(model.split(self._x)[0], np.zeros(model.count))
        self._s = np.where(self._exists, [self._x - lower, upper - self._x], 1.0)
        shares = model.joined(control.lumped / control.volume, np.ones(model.count) / 10)
        self._shares = self._exists * shares / (total(self._comm, self._exists * shares) or 1.0)
        gap = max(model.energy(trial), model.energy(self._at), np.finfo(float).tiny ** 0.25)
        self._z = gap * self._shares / self._s

    def _sizes(self, trial: Solution) -> Array:
        """The step's root mean square in each field, and its own size in each number."""
        model, control, slope = self._model, self._model.control, self._model.slope
        counts = control.by_field(control.free)
        sizes = control.spread(np.sqrt(ratio(control.by_field(trial.d**2), counts)))
        dense = model.hessian.dense.entries
        sizes = np.where(dense, np.abs(trial.d), sizes)
        of_energy = np.sqrt(ratio(model.energy(trial) / control.count, model.hessian.diagonal))
        sizes = np.where(sizes > 0, sizes, of_energy)
        sizes = np.where(
            sizes > 0, sizes, _INSET * np.abs(slope.value.x.f) + (slope.value.x.f == 0)
        )
        of_constraints = summed(self._comm, np.abs(slope.rows) @ sizes)
        return model.joined(sizes, np.where(of_constraints > 0, of_constraints, 1.0))

    def solve(self, tolerance: Tolerance) -> Move:
        model, left = self._model, 1.0  # the share of the first infeasibility
        wanted, sides = float(np.clip(tolerance.rtol**2, *_GAPS)), np.zeros(len(self._x))
        for _ in range(_MOST_ITERATIONS):
            gap = total(self._comm, self._s * self._z)
            leads_down = model.count or dot(self._comm, model.slope.gradient, self._at.d) < 0
            if leads_down and max(gap / (model.energy(self._at) or gap or 1.0), left) <= wanted:
                break
            predictor = self._direction(0 * self._s, None)
            reach = self._length(predictor, 1.0)
            products = (self._s + reach * predictor.ds) * (self._z + reach * predictor.dz)
            centre = gap * (total(self._comm, products) / (gap or 1.0)) ** 3 * self._shares
            step = self._direction(centre - reach * predictor.ds * predictor.dz, predictor)
            length = self._length(step, _TO_BOUNDARY)
            sides = self._likely_sides(predictor)
            pairs = zip(self._at[:3], step.solution[:3], strict=True)
            self._at = Solution(*(old + length * change for old, change in pairs))
            self._x, left = self._x + length * step.dx, left * (1 - length)
            self._s, self._z = self._s + length * step.ds, self._z + length * step.dz
        return Move(self._at, sides.astype(np.int8), False)

    def _likely_sides(self, predictor: _Direction) -> Array:
        """The nearer bound is active if its slack falls faster than its multiplier does."""
        s = np.where(self._exists, self._s, np.inf)
        is_active = predictor.ds / s < ratio(predictor.dz, self._z)
        return np.sum(_SIDES * (is_active & (s < s[::-1])), axis=0)

    def _direction(self, targets: Array, guess: _Direction | None) -> _Direction:
        """Newton's step towards s z = targets."""
        model, s, z = self._model, self._s, self._z
        gradient = model.gradient(self._at) + np.sum(_SIDES * targets / s, axis=0)
        (by_d, by_t), (on_d, on_t) = model.split(gradient), model.split(np.sum(z / s, axis=0))
        (free, has_room), t = model.split(self._free), model.split(self._x)[1]
        with np.errstate(divide="ignore"):
            softness = np.where(has_room, 1 / on_t, 0.0)
        is_soft = has_room & (on_t > 0)
        target = t - model.changes(self._at.d) - ratio(by_t * is_soft, on_t)
        start = guess.solution if guess else Solution(0 * by_d, 0 * by_d, 0 * by_t)
        solution = model.system(free, on_d, softness).solve(-by_d, target, start, Tolerance(_RTOL))
        dt = np.where(has_room, model.changes(self._at.d + solution.d) - t, 0.0)
        dt = np.where(is_soft, ratio(solution.y - by_t, on_t), dt)
        dx = model.joined(solution.d, dt)
        ds = -_SIDES * dx * self._exists
        return _Direction(solution, dx, ds, (targets - z * ds) / s - z)

    def _length(self, step: _Direction, share: float) -> float:
        """The part of a step in which no slack or multiplier loses more than `share` of itself."""
        rates = np.maximum(-step.ds / self._s, ratio(-step.dz, self._z))
        return share / max(largest(self._comm, rates), share)

"""Armijo's line search on J plus a price for each constraint's violation."""

from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, ratio
from ..function import Value
from .levels import Levels
from .subproblem import Move, Subproblem

SUFFICIENT = 1e-4  # share of the slope by which the merit function must fall
UNRESOLVED = 1e-11  # of the terms of J: a change that rounding and the PDE's solves can cause
_SHORTEST = 1e-6  # part of a step. Below it, more damping is the better remedy


class Found(NamedTuple):
    value: Value
    length: float


class LineSearch:
    """It reads the derivatives first, as the simulations overwrite them."""

    def __init__(self, model: Subproblem, move: Move, weights: Array) -> None:
        """`weights` are those of the last search, which fall only gradually (Powell)."""
        slope, (d, _, y, _) = model.slope, move.solution
        self._function, self._start, self._move = slope.function, slope.value, move
        self._control, self._on_bounds = (
            model.control,
            model.split(model.true_sides(move.sides))[0] * move.on_bounds,
        )
        self._noise = UNRESOLVED * slope.terms
        # Even a constraint without a price must count, so a violation of its own size costs a step.
        least = 2 * np.abs(y) + ratio(
            model.energy(move.solution) + self._noise, slope.constraint_terms
        )
        self.weights = np.maximum(least, (least + weights) / 2)
        self._changes = model.changes(d)
        self._slope = dot(model.comm, slope.gradient, d)
        self._slope += self._penalty(self._start.constraints + self._changes)
        self._slope -= self._penalty(self._start.constraints)
        self._noise += UNRESOLVED * self.weights @ slope.constraint_terms
        is_linear = self._function.problem.linear_pde
        self._du = slope.tangent(d) if is_linear or not self._function.tape.is_affine else None
        has_held = model.split(move.sides)[1].any()
        self._system = model.system_on(move.sides) if has_held and not is_linear else None
        self._levels = Levels(slope) if self._function.problem.free_levels else None

    def _penalty(self, constraints: Array) -> float:
        return float(self.weights @ self._function.violations(constraints))

    def _rise(self, value: Value | None) -> float:
        if value is None:
            return np.inf
        before, after = (v.objective + self._penalty(v.constraints) for v in (self._start, value))
        return after - before

    def _at(self, length: float, correction: Array | float = 0.0) -> Value | None:
        x, control = self._start.x, self._control
        f = x.f + length * self._move.solution.d + correction
        f = control.clip(control.bound_at(self._on_bounds, f) if length == 1 else f)
        u = x.u if self._du is None else x.u + length * self._du
        value = self._function.value(x._replace(f=f, u=u))
        if value is None or self._levels is None:
            return value
        moved = self._levels.moved(value, self._noise)
        return moved if self._rise(moved) < self._rise(value) else value

    def _passes(self, rise: float, length: float) -> bool:
        is_unresolved = abs(self._slope) <= self._noise
        return rise <= (self._noise if is_unresolved else SUFFICIENT * length * self._slope)

    def run(self) -> Found | None:
        length = 1.0
        while length >= _SHORTEST and self._slope <= self._noise:
            rise = self._rise(value := self._at(length))
            if length == 1 and value and self._system and not self._passes(rise, length):
                # The constraints' curvature can spoil a good step, however short (Maratos).
                bend = value.constraints - self._start.constraints - self._changes
                corrected = self._at(length, self._system.nearest(-bend))
                if corrected and self._passes(self._rise(corrected), length):
                    return Found(corrected, length)
            if value is not None and self._passes(rise, length):
                return Found(value, length)
            # The least of the parabola through both ends, kept to between a fifth and a half.
            linear = length * self._slope
            length *= float(np.clip(-linear / (2 * (rise - linear) or 1.0), 0.2, 0.5))
        return None

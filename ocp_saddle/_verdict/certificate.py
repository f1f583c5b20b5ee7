"""The test for convergence. It rests on two measurements, and on no estimate.

1. Each row's defect is small beside the terms of that row. This sees every row, but is blind to
   smooth errors.
2. One more undamped Newton correction is small: in the control, the state and the objective. Its
   own solve is checked row by row too.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base.algebra import EPSILON, dot, ratio
from .._base.fields import ActiveSet, Fields
from .._problem.held import NO_BOUND, held_at_bounds, multipliers, pinned
from .._problem.protocol import Problem
from .candidate import Candidate, Corrector

_ROUNDING = 4 * EPSILON  # a backward error that no iteration can improve on
_NOISE = 100 * EPSILON  # of what it is computed from: a value below this is zero but for rounding
_CORRECTION_RTOL = 0.1  # only the correction's size matters. Each tenth costs two iterations
_WORST_OBJECTIVE = 1e-6  # relative error that may still be called converged, if rounding forces it
_OFF_PDE = 10.0  # times rtol: how far the state of a barrier point may be from that of its control
_SETTLED = 1e-2  # of rtol: an error of the objective that excuses a control which is not unique

C = TypeVar("C", bound=Candidate)


class Accuracy(NamedTuple):
    """Relative errors, as far as they were measured."""

    rows: float
    control: float | None = None
    state: float | None = None
    objective: float | None = None

    @property
    def worst(self) -> float:
        return max(error for error in self if error is not None)

    def __str__(self) -> str:
        errors = zip(self._fields[1:], self[1:], strict=True)
        return ", ".join(f"{e:.0e} in the {name}" for name, e in errors if e is not None)


@dataclass(frozen=True)
class Finding(Generic[C]):
    point: C  # with the measured residual
    accuracy: Accuracy
    converged: bool = False
    hopeless: bool = False  # rounding keeps further steps from improving on this

    @property
    def final(self) -> bool:
        return self.converged or self.hopeless


class Certificate:
    """Examines the points of one run."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self._problem, self._rtol = problem, rtol
        self._comm = problem.state.comm
        self._peaks = np.zeros(3)

    def witness(self, point: Candidate) -> None:
        """What is below rounding beside an earlier iterate counts as zero."""
        control, state, x = self._problem.control, self._problem.state, point.x
        sizes = (control.typical(x.f), state.typical(x.u), abs(point.values.objective))
        self._peaks = np.fmax(self._peaks, sizes)

    def backward_error(self, point: Candidate, defect: Fields | None = None) -> float:
        """Of the point's own defect, unless another is given."""
        rows, x, values = point.derivatives.rows, point.x, point.values
        f, u = np.abs(x.f) + EPSILON * self._peaks[0], np.abs(x.u) + EPSILON * self._peaks[1]
        # Where the target is met exactly, the adjoint is nothing but the rounding of the state.
        noise = _NOISE * ratio(rows.uu, rows.pu) * self._problem.state.typical(u)
        terms = rows.terms(Fields(f, u, np.abs(x.p) + noise * min(10 / self._rtol, 1 / _NOISE)))
        own = Fields(np.abs(values.objective_by_f), np.abs(values.objective_by_u), 0 * u)
        defect = defect or values.gradient.plus(point.multipliers)
        return max(rows.errors(defect, terms.plus(own)))

    def examine(self, point: C, corrector: Corrector) -> Finding[C]:
        """Of a point on its bounds."""
        if (rows := self.backward_error(point)) > max(self._rtol, _ROUNDING):
            return Finding(replace(point, residual=rows), Accuracy(rows))
        values = self._problem.evaluate_afresh(point.x)
        held_back = multipliers(self._problem, point.x, values.gradient)
        point = replace(point, values=values, multipliers=held_back)
        accuracy = self._measure(point, corrector)
        point = replace(point, residual=accuracy.worst)
        return Finding(point, accuracy, accuracy.worst <= self._rtol)

    def as_last_word(self, finding: Finding[C]) -> Finding[C] | None:
        """What a finding amounts to if no step improves on it. None if steps must go on."""
        rows, objective = finding.accuracy.rows, finding.accuracy.objective
        if objective is None:
            return None
        if rows <= _ROUNDING:
            enough = objective <= max(self._rtol, _WORST_OBJECTIVE)
            return replace(finding, converged=enough, hopeless=not enough)
        settled = rows <= self._rtol and objective <= _SETTLED * self._rtol
        return replace(finding, converged=True) if settled else None

    def examine_interior(
        self, point: C, inside: Fields, active: ActiveSet, corrector: Corrector
    ) -> Finding[C] | None:
        """Of a barrier's point `inside`, which is only near its `active` bounds. None if it fails.

        Any gradient that points at a bound is a multiplier, at the price of itself times the
        distance. The sum of these prices, the duality gap, is how far J can still fall.
        """
        problem, (f, u, p) = self._problem, inside
        x = Fields(problem.control.clip(f), problem.state.clip(u), p)
        values, held_back, gap = problem.evaluate_afresh(x), [], 0.0
        parts = zip((problem.control, problem.state), x[:2], values.gradient[:2], strict=True)
        for nodes, at, slope in parts:
            room = np.where(slope > 0, at - nodes.lower, nodes.upper - at)
            held_back.append(-slope * (room < NO_BOUND))
            gap += dot(self._comm, np.abs(held_back[-1]), np.minimum(room, NO_BOUND))
        point = replace(point, x=x, values=values)
        defect = values.gradient.plus(Fields(held_back[0], held_back[1], 0 * p))
        rows, size = self.backward_error(point, defect), self._objective_size(point)
        if max(rows, gap / size) > self._rtol:
            return None
        # The mean is left out, as K may be singular.
        off_pde = problem.state.variation(corrector.state_change(x, defect.p))
        if off_pde > _OFF_PDE * self._rtol * self._sizes(point)[1]:
            return None
        dx = corrector.correction(defect, active, _CORRECTION_RTOL)
        accuracy = Accuracy(rows, objective=(gap + self._objective_change(x, defect, dx)) / size)
        on_f, on_u = (m * (side != 0) for m, side in zip(held_back, active, strict=True))
        point = replace(point, multipliers=Fields(on_f, on_u, 0 * p), residual=accuracy.worst)
        return Finding(point, accuracy, True) if accuracy.worst <= self._rtol else None

    def _measure(self, point: Candidate, corrector: Corrector) -> Accuracy:
        control, state, x = self._problem.control, self._problem.state, point.x
        gradient, held = (
            point.values.gradient,
            held_at_bounds(self._problem, x, point.values.gradient),
        )
        defect = gradient.plus(point.multipliers)
        dx = corrector.correction(defect, held, _CORRECTION_RTOL)
        # An adjoint that is off may have given a multiplier the wrong sign.
        after = gradient.plus(point.derivatives.full_change(dx))
        parts = zip(held, pinned(self._problem), after[:2], strict=True)
        on_f, on_u = [np.maximum(side * slope, 0.0) * (fixed == 0) for side, fixed, slope in parts]
        rows = max(
            self.backward_error(point), self.backward_error(point, Fields(on_f, on_u, 0 * x.p))
        )
        size_f, size_u = self._sizes(point)
        change, size_J = (
            self._objective_change(x, defect, dx),
            self._objective_size(point),
        )
        errors = ((control.norm(dx.f), size_f), (state.norm(dx.u), size_u), (change, size_J))
        return Accuracy(
            rows, *(error / (size or error) if error else 0.0 for error, size in errors)
        )

    def _sizes(self, point: Candidate) -> tuple[float, float]:
        """Of control and state. A control that the PDE cannot tell from zero is set beside one
        that would count."""
        control, state, rows = self._problem.control, self._problem.state, point.derivatives.rows
        roots = np.sqrt([control.volume, state.volume])
        norms = np.array([control.norm(point.x.f), state.norm(point.x.u)])
        f, u = norms / roots + EPSILON * self._peaks[:2]
        effect = state.mean(ratio(rows.pf, rows.pu))
        if effect > 0 and f * effect < _NOISE * u:
            f = u / effect
        return float(f * roots[0]), float(u * roots[1])

    def _objective_change(self, x: Fields, defect: Fields, dx: Fields) -> float:
        """That of going back to the PDE, and Newton's decrement."""
        decrement = dot(self._comm, defect.f, dx.f) + dot(self._comm, defect.u, dx.u)
        return abs(dot(self._comm, x.p + dx.p, defect.p)) + abs(decrement)

    def _objective_size(self, point: Candidate) -> float:
        """The control's part counts on its own, as it may cancel the state's. An objective of zero
        is set beside that of a state which is off by `rtol`, or by its last digits."""
        x, values, state = point.x, point.values, self._problem.state
        size = abs(values.objective) + abs(dot(self._comm, x.f, values.objective_by_f))
        varying, whole = (
            dot(self._comm, u**2 * state.free, point.derivatives.rows.uu)
            for u in (x.u - state.mean(x.u), x.u)
        )
        size += self._rtol * varying + EPSILON * whole * (size <= (2 * _ROUNDING) ** 2 * whole)
        return float(size + EPSILON**2 * self._peaks[2]) or float(np.finfo(float).tiny)

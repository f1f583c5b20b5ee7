"""The test for convergence. It rests on two measurements, and on no estimate.

1. Each row's defect is small beside the terms of that row. This sees every row, but is blind to
   smooth errors.
2. One more undamped Newton correction is small: in the control, the state and the objective. Its
   own solve is checked row by row too.

Both judge each field, each entry of a Constant and each constraint on its own: see `Sizes`.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._base.algebra import TINY, Array, dot
from .._base.fields import NO_BOUND, ActiveSet, Fields
from .._problem.held import held_at_bounds, multipliers, pinned
from .._problem.protocol import Problem
from .candidate import Candidate, Corrector
from .groups import Groups
from .sizes import ROUNDING, Sizes

_CORRECTION_RTOL = 0.1  # only the correction's size matters. Each tenth costs two iterations
_WORST_OBJECTIVE = 1e-6  # relative error that may still be called converged, if rounding forces it
_OFF_PDE = 10.0  # times rtol: how far the state of a barrier point may be from that of its control
_SETTLED = 1e-2  # of rtol: an error of the objective that excuses a control which is not unique
SAME_OBJECTIVE = 1e-9  # relative difference; rounding and the tolerance account for that much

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
        self._groups = (Groups(problem.control), Groups(problem.state))
        self._peaks = [np.zeros(groups.count) for groups in self._groups]
        self._peak_objective = 0.0
        self._last_sizes: Sizes | None = None

    def witness(self, x: Fields, objective: float) -> None:
        """What is below rounding beside an earlier iterate counts as zero."""
        for peaks, groups, part in zip(self._peaks, self._groups, x[:2], strict=True):
            np.fmax(peaks, groups.typical(part), out=peaks)
        self._peak_objective = float(np.fmax(self._peak_objective, abs(objective)))
        self._last_sizes = None

    def _sizes(self, point: Candidate) -> Sizes:
        if self._last_sizes is None or self._last_sizes.x is not point.x:
            self._last_sizes = Sizes(point, self._groups, self._peaks, self._rtol)
        return self._last_sizes

    def backward_error(self, point: Candidate, defect: Fields | None = None) -> float:
        """Of the point's own defect, unless another is given; or without its negligible part."""
        sizes, defect = self._sizes(point), defect or point.values.gradient.plus(point.multipliers)
        error = sizes.backward_error(defect)
        for part in sizes.negligible_parts() if error > ROUNDING else ():
            change = point.derivatives.full_change(part)
            on_f, on_u = (m == 0 for m in point.multipliers[:2])  # bounds take up the rest
            change = Fields(change.f * on_f, change.u * on_u, change.p)
            error = min(error, sizes.backward_error(defect.plus(change, -1.0)))
        return error

    def pde_error(self, point: Candidate) -> float:
        """The backward error of the PDE and the constraints alone."""
        f, u, p = point.values.gradient
        return self._sizes(point).backward_error(Fields(0 * f, 0 * u, p))

    def objective_to_beat(self, start: Candidate) -> float:
        """That of a feasible start, with room for the error of its state. Else infinite."""
        sizes, x, values = self._sizes(start), start.x, start.values
        self._last_sizes = None
        if sizes.row_errors(values.gradient, sizes.gross)[2].max() > TINY:
            return np.inf
        room = max(self._rtol, SAME_OBJECTIVE) * abs(values.objective)
        return values.objective + room + 10 * abs(dot(self._comm, x.p, values.gradient.p))

    def examine(self, point: C, corrector: Corrector) -> Finding[C]:
        """Of a point on its bounds."""
        if (rows := self.backward_error(point)) > max(self._rtol, ROUNDING):
            return Finding(replace(point, residual=rows), Accuracy(rows))
        if not point.is_fresh:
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
        if rows <= ROUNDING:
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
        off_pde = self._varying(corrector.state_change(x, defect.p))
        if self._sizes(point).state_error(off_pde) > _OFF_PDE * self._rtol:
            return None
        dx = corrector.correction(defect, active, _CORRECTION_RTOL)
        accuracy = Accuracy(rows, objective=(gap + self._objective_change(x, defect, dx)) / size)
        on_f, on_u = (m * (side != 0) for m, side in zip(held_back, active, strict=True))
        point = replace(point, multipliers=Fields(on_f, on_u, 0 * p), residual=accuracy.worst)
        return Finding(point, accuracy, True) if accuracy.worst <= self._rtol else None

    def _measure(self, point: Candidate, corrector: Corrector) -> Accuracy:
        x, state, sizes = point.x, self._problem.state, self._sizes(point)
        gradient, nu = point.values.gradient, point.multipliers
        held = held_at_bounds(self._problem, x, gradient)
        defect = Fields(gradient.f + nu.f, gradient.u + nu.u, gradient.p)
        dx = corrector.correction(defect, held, _CORRECTION_RTOL)
        # An adjoint that is off may have given a multiplier the wrong sign.
        on_f, on_u = (
            np.maximum(side * (slope + change), 0.0) * (fixed == 0)
            for side, fixed, slope, change in zip(
                held,
                pinned(self._problem),
                gradient,
                point.derivatives.full_change(dx),
                strict=False,
            )
        )
        wrong_signs = sizes.backward_error(Fields(on_f, on_u, nu.p))
        del on_f, on_u  # over many steps, this is the peak of a run's memory
        du = dx.u if state.floating is None else state.floating.idle.from_values(dx.u, state.steps)
        return Accuracy(
            max(self.backward_error(point), wrong_signs),
            sizes.control_error(dx.f),
            sizes.state_error(du),
            self._objective_change(x, defect, dx) / self._objective_size(point),
        )

    def _varying(self, du: Array) -> Array:
        """Without what a singular K may have added to it."""
        state = self._problem.state
        if state.floating is not None:
            du = state.floating.modes.from_values(du, state.steps)
        return self._groups[1].centred(du)

    def _objective_change(self, x: Fields, defect: Fields, dx: Fields) -> float:
        """That of going back to the PDE, and Newton's decrement."""
        decrement = dot(self._comm, defect.f, dx.f) + dot(self._comm, defect.u, dx.u)
        return abs(dot(self._comm, x.p + dx.p, defect.p)) + abs(decrement)

    def _objective_size(self, point: Candidate) -> float:
        return self._sizes(point).objective(point.values, self._peak_objective)

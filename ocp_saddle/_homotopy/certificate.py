"""The test for convergence. It rests on two measurements, and on no estimate.

1. Each row's defect is small beside the terms of that row. This sees every row, but is blind to
   smooth errors.
2. One more undamped Newton correction is small: in the control, the state and the objective. Its
   own solve is checked row by row too.
"""

import os
from typing import NamedTuple

import numpy as np

from .._base.algebra import EPSILON, dot, ratio
from .._base.fields import ActiveSet, Evaluation, Fields
from .._precondition.blocks import Damping
from .._precondition.failures import CurvesDownwards
from .._precondition.linearisation import Linearisation
from .._precondition.scales import Scales
from .._precondition.solver import StepSolver
from .iterate import Problem
from .optimality import defects, multiplier

_ROUNDING = 4 * EPSILON  # a backward error that no iteration can improve on
_CORRECTION_RTOL = 0.1  # only the correction's size matters. Each tenth costs two iterations
_IDLE_CHECKS = 2  # that fail to halve the error, before the accuracy is taken as final
_WORST_OBJECTIVE = 1e-6  # relative error that may still be called converged, if rounding forces it


class Accuracy(NamedTuple):
    """Relative errors. Those of the correction are infinite until the rows have passed."""

    rows: float
    control: float = np.inf
    state: float = np.inf
    objective: float = np.inf

    @property
    def worst(self) -> float:
        return max(self) if np.isfinite(self.objective) else self.rows


class Finding(NamedTuple):
    accuracy: Accuracy
    converged: bool = False
    final: bool = False  # further steps cannot improve on this
    values: Evaluation | None = None


class Certificate:
    """Examines the iterates of one run."""

    def __init__(self, problem: Problem, solver: StepSolver, rtol: float) -> None:
        self._problem, self._solver, self._rtol = problem, solver, rtol
        self._comm = problem.state.comm
        self._peaks = np.zeros(3)
        self._best, self._idle_checks = np.inf, 0

    def witness(self, x: Fields, values: Evaluation) -> None:
        """What is below rounding beside an earlier iterate counts as zero."""
        control, state = self._problem.control, self._problem.state
        sizes = (control.typical(x.f), state.typical(x.u), abs(values.objective))
        self._peaks = np.maximum(self._peaks, sizes)

    def backward_error(self, x: Fields, values: Evaluation, derivatives: Linearisation) -> float:
        defect = defects(self._problem.control, self._problem.state, x, values.gradient)
        return max(derivatives.rows.errors(defect, self._terms(x, values, derivatives)))

    def _terms(self, x: Fields, values: Evaluation, derivatives: Linearisation) -> Fields:
        rows = derivatives.rows
        f, u = (np.abs(z) + EPSILON * peak for z, peak in zip(x[:2], self._peaks[:2], strict=True))
        by_f, by_u = np.abs(values.objective_by_f), np.abs(values.objective_by_u)
        # Where the target is met exactly, the adjoint is all rounding, and so is its equation.
        noise = ratio(rows.uu * self._problem.state.typical(u), rows.pu) * min(
            1e3 * EPSILON / self._rtol, 1.0
        )
        return rows.terms(Fields(f, u, np.abs(x.p) + noise)).plus(Fields(by_f, by_u, 0 * by_u))

    def examine(
        self, x: Fields, values: Evaluation, derivatives: Linearisation, scales: Scales, lam: float
    ) -> Finding:
        """`lam` is the damping of the correction, which the check of its solve does not forgive."""
        rows = self.backward_error(x, values, derivatives)
        if rows > max(self._rtol, _ROUNDING):
            return Finding(Accuracy(rows))
        values = self._problem.evaluate_afresh(x)
        accuracy = self._measure(x, values, derivatives, scales, lam)
        if os.environ.get("DBG"):
            print("      ", accuracy)
        if accuracy.worst <= self._rtol:
            return Finding(accuracy, True, True, values)
        self._idle_checks = 0 if accuracy.worst < self._best / 2 else self._idle_checks + 1
        self._best = min(self._best, accuracy.worst)
        if self._idle_checks < _IDLE_CHECKS:
            return Finding(accuracy, values=values)
        if accuracy.rows > _ROUNDING:
            settled = accuracy.objective <= self._rtol / 100
            return Finding(accuracy, settled, settled, values)
        return Finding(
            accuracy, accuracy.objective <= max(self._rtol, _WORST_OBJECTIVE), True, values
        )

    def examine_interior(
        self,
        x: Fields,
        derivatives: Linearisation,
        scales: Scales,
        damping: Damping,
        pinned: ActiveSet,
    ) -> Finding:
        """For a point of the barrier, which is near its bounds but not on them.

        Any gradient that points at a bound is a multiplier, at the price of that times the distance.
        The sum of these prices, the duality gap, is how far the objective can still fall.
        """
        problem, values = self._problem, self._problem.evaluate_afresh(x)
        gradient, parts, gap = values.gradient, [], 0.0
        for nodes, at, slope in (
            (problem.control, x.f, gradient.f),
            (problem.state, x.u, gradient.u),
        ):
            room = np.where(slope > 0, at - nodes.lower, nodes.upper - at)
            held = np.abs(room) < 1e19
            gap += dot(self._comm, np.abs(slope), np.where(held, room, 0.0))
            parts.append(slope * ~held)
        defect = Fields(parts[0], parts[1], gradient.p)
        rows = max(derivatives.rows.errors(defect, self._terms(x, values, derivatives)))
        size = self._objective_size(x, values)
        if os.environ.get("DBG"):
            print("    interior", rows, gap / size)
        if max(rows, gap / size) > self._rtol:
            return Finding(Accuracy(max(rows, gap / size)))
        self._solver.prepare(derivatives, scales, damping, pinned)
        change = self._objective_change(x, defect, self._correction(defect))
        accuracy = Accuracy(rows, 0.0, 0.0, (gap + change) / size)
        return Finding(accuracy, accuracy.worst <= self._rtol, accuracy.worst <= self._rtol, values)

    def _correction(self, defect: Fields) -> Fields:
        try:
            return self._solver.solve(defect, _CORRECTION_RTOL).scaled(-1.0)
        except CurvesDownwards as stop:  # for the test of saddle points to take up
            return stop.partial.scaled(-1.0)

    def _objective_change(self, x: Fields, defect: Fields, dx: Fields) -> float:
        by_pde = dot(self._comm, x.p + dx.p, defect.p)
        return abs(by_pde) + abs(dot(self._comm, defect.f, dx.f) + dot(self._comm, defect.u, dx.u))

    def _objective_size(self, x: Fields, values: Evaluation) -> float:
        return (
            abs(values.objective)
            + EPSILON**2 * self._peaks[2]
            + abs(dot(self._comm, x.f, values.objective_by_f))
            or 1e-300
        )

    def _measure(
        self, x: Fields, values: Evaluation, derivatives: Linearisation, scales: Scales, lam: float
    ) -> Accuracy:
        control, state, gradient = self._problem.control, self._problem.state, values.gradient
        held = held_at_bounds(self._problem, x, gradient)
        defect = defects(control, state, x, gradient)
        self._solver.prepare(
            derivatives, scales, self._solver.damping_for(derivatives, scales, lam, held), held
        )
        dx = self._correction(defect)
        # An adjoint that is off may give a multiplier the wrong sign.
        after = gradient.plus(derivatives.full_change(dx))
        wrong_sign = [np.maximum(side * g, 0.0) for side, g in zip(held, after[:2], strict=True)]
        terms = self._terms(x, values, derivatives)
        rows = derivatives.rows
        backward = max(
            *rows.errors(defect, terms), *rows.errors(Fields(*wrong_sign, 0 * x.p), terms)
        )

        size_u = state.norm(x.u) + EPSILON * self._peaks[1] * np.sqrt(state.volume)
        size_f = control.norm(x.f) + EPSILON * self._peaks[0] * np.sqrt(control.volume)
        reach = dot(self._comm, ratio(rows.pf, rows.pu), state.lumped) / state.volume
        if size_f * reach / np.sqrt(control.volume) < 100 * EPSILON * size_u / np.sqrt(
            state.volume
        ):
            # The PDE cannot tell this control from zero, so it is set beside one that would count.
            size_f = size_u * np.sqrt(control.volume / state.volume) / reach if reach else size_f
        change, size_J = self._objective_change(x, defect, dx), self._objective_size(x, values)
        curvature = dot(self._comm, np.abs(x.u), rows.uu * np.abs(x.u))
        if abs(values.objective) <= 100 * change + (100 * EPSILON) ** 2 * curvature:
            size_J += EPSILON * curvature  # the objective is zero, but for rounding
        errors = ((control.norm(dx.f), size_f), (state.norm(dx.u), size_u), (change, size_J))
        return Accuracy(
            backward, *(error / (size or error) if error else 0.0 for error, size in errors)
        )


def held_at_bounds(problem: Problem, x: Fields, gradient: Fields) -> ActiveSet:
    """The nodes that are on a bound and pushed against it."""
    sides = []
    for nodes, values, load in (
        (problem.control, x.f, gradient.f),
        (problem.state, x.u, gradient.u),
    ):
        side = np.sign(multiplier(nodes, values, load))
        sides.append(np.where((nodes.lower == nodes.upper) & (side == 0), 1, side).astype(np.int8))
    return ActiveSet(*sides)

"""Decides when to measure a point, and what its measurement means for the run."""

from dataclasses import replace

import numpy as np

from .._base.algebra import EPSILON, total
from .._pde.failures import InnerFailure
from .._pde.newton import Simulator
from .._problem.held import held_at_bounds
from .._problem.protocol import Problem
from .._step.solver import StepSolver
from .._verdict.certificate import SAME_OBJECTIVE, Accuracy, Certificate, Finding
from .._verdict.patience import Patience
from .correction import StepCorrector
from .damping import HARMLESS, NEGLIGIBLE, PROGRESS
from .iterate import Iterate
from .point import Point
from .saddle import descent_direction, moved_along
from .steps.slacks import duality_gap, objective_size, relative_gap, resolved_gap

_BRISK = 300.0  # a duality gap that falls by more in four steps will soon reach the bounds
_LAST_STEPS = 15  # barrier steps with a gap below rtol, to reach the bounds. More cost time
_CLEAR = 1e-2  # of rtol: a backward error that leaves no doubt
_POSTPONEMENTS = 2  # further barrier steps to bring the PDE's backward error below _CLEAR rtol


class Judge:
    """A `provisional` run only gives the start on a finer mesh, so its estimate may end it."""

    def __init__(
        self,
        problem: Problem,
        solver: StepSolver,
        simulator: Simulator,
        start: Point,
        rtol: float,
        provisional: bool,
    ) -> None:
        self._problem, self._solver, self._rtol = problem, solver, rtol
        self._provisional, self._saddle_objective = provisional, np.inf
        self._gaps = [np.inf] * 5  # of the last barrier points
        self._steps_below_rtol, self._postponed, self._simulator = 0, 0, simulator
        self._certificate = Certificate(problem, rtol)
        self._patience: Patience[Point] = Patience(self._certificate)
        self._certificate.witness(start.x, start.values.objective)
        self.ceiling = self._certificate.objective_to_beat(start)

    def examine(
        self, point: Point, lam: float, before: float, handed_over: bool
    ) -> Finding[Point] | None:
        """None if the point is not worth a measurement. `before` is the last point's residual.

        Once steps have stopped gaining, the finding is that of the best earlier point.
        """
        self._certificate.witness(point.x, point.values.objective)
        return self._patience.after(self._measure(point, lam, before, handed_over))

    def _measure(
        self, point: Point, lam: float, before: float, handed_over: bool
    ) -> Finding[Point] | None:
        if self._provisional:
            return self._as_start(point, lam)
        sharp = point.scales.sharp_lambda
        lam = lam if lam <= HARMLESS * sharp else NEGLIGIBLE * sharp
        corrector = StepCorrector(self._problem, self._solver, self._simulator, point, lam)
        try:
            if point.iterate.slacks is not None and point.residual > self._rtol:
                return self._examine_interior(point, corrector, handed_over)
            if point.residual <= self._rtol or self._is_stuck(point, before):
                return self._certificate.examine(point, corrector)
        except InnerFailure as failure:
            self._solver.notes.append(f"{failure}, so a point could not be confirmed as optimal")
            return Finding(
                replace(point, residual=max(point.residual, 2 * self._rtol)), Accuracy(1.0)
            )
        return None

    def _as_start(self, point: Point, lam: float) -> Finding[Point] | None:
        """Whether the point will do as the start on a finer mesh. The barrier paths of the two
        meshes agree only down to `resolved_gap`, so the coarse barrier stops there."""
        iterate, met = point.iterate, point.residual <= self._rtol
        if iterate.slacks is not None and not iterate.hindered:
            gap = duality_gap(self._problem, iterate) / objective_size(iterate, point.scales)
            met |= max(gap, lam) <= resolved_gap(self._problem)
        return Finding(point, Accuracy(point.residual), True) if met else None

    def _is_stuck(self, point: Point, before: float) -> bool:
        stalled = point.residual > before / PROGRESS
        return stalled and self._certificate.backward_error(point) <= _CLEAR * self._rtol

    def _examine_interior(
        self, point: Point, corrector: StepCorrector, handed_over: bool
    ) -> Finding[Point] | None:
        """Measures a point inside the bounds, but only after active sets have failed and the gap
        has stopped falling fast. Until then the run may still end exactly on the bounds."""
        gap = relative_gap(self._problem, point.iterate)
        self._gaps = [*self._gaps[1:], gap]
        slow = gap > self._gaps[0] / _BRISK
        self._steps_below_rtol += gap <= self._rtol
        comm = self._problem.state.comm
        both_held = all(total(comm, side != 0) for side in point.iterate.active)
        spent = (slow and both_held) or self._steps_below_rtol > _LAST_STEPS or gap < EPSILON
        if not (handed_over and gap <= self._rtol and spent):
            return None
        inside, active = point.iterate.x, point.iterate.active
        finding = self._certificate.examine_interior(point, inside, active, corrector)
        # A row's terms exceed its load by 1 / h^2, so rtol of the terms may be much of the load.
        if finding is None or self._certificate.pde_error(finding.point) <= _CLEAR * self._rtol:
            return finding
        self._postponed += 1
        return finding if self._postponed > _POSTPONEMENTS else None

    def way_off_saddle(self, point: Point) -> Iterate | None:
        """A lower iterate, if the point is found to be no minimum."""
        problem, objective = self._problem, point.values.objective
        if point.derivatives.evidently_convex or self._provisional:
            return None
        if np.isclose(objective, self._saddle_objective, rtol=SAME_OBJECTIVE, atol=0.0):
            return None  # the descent from this point has led back to it
        self._saddle_objective, held = objective, point.iterate.active
        if point.iterate.slacks is None:
            held = held_at_bounds(problem, point.x, point.values.gradient)
        try:
            direction = descent_direction(self._solver, point.derivatives, point.scales, held)
        except InnerFailure as failure:
            self._solver.notes.append(f"{failure}, so this may be a saddle point")
            return None
        if direction is None:
            return None
        self._solver.notes.append("the iteration seemed to meet a saddle point, and left it")
        x = moved_along(direction, point.x, problem, point.scales)
        return Iterate(x, x.p, point.iterate.nu, held, problem.evaluate(x))

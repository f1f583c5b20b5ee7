"""The linear solves by which the certificate measures the error of a point of the homotopy."""

from dataclasses import dataclass

from .._base.algebra import Array
from .._base.fields import ActiveSet, Fields
from .._pde.failures import CurvesDownwards
from .._pde.newton import Simulator
from .._problem.held import pinned
from .._problem.protocol import Problem
from .._step.solver import StepSolver
from .point import Point
from .steps.slacks import with_barrier


@dataclass(frozen=True)
class StepCorrector:
    """`lam` must be so small that its damping does not shorten the correction."""

    problem: Problem
    solver: StepSolver
    simulator: Simulator
    point: Point
    lam: float

    def correction(self, defect: Fields, held: ActiveSet, rtol: float) -> Fields:
        """In the barrier, z / s holds the nodes in place of `held`, as that matrix is easier."""
        point, in_barrier = self.point, self.point.iterate.slacks is not None
        held = pinned(self.problem) if in_barrier else held
        damping = self.solver.damping_for(point.derivatives, point.scales, self.lam, held)
        damping = with_barrier(damping, point.iterate) if in_barrier else damping
        self.solver.prepare(point.derivatives, point.scales, damping, held)
        try:
            return self.solver.solve(defect, rtol).scaled(-1.0)
        except CurvesDownwards as stop:  # `saddle.py` finds this direction again, and follows it
            return stop.partial.scaled(-1.0)

    def state_change(self, x: Fields, defect: Array) -> Array:
        return self.simulator.state_change(x, defect)

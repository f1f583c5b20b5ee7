"""One step of the sequential homotopy method of Potschka and Bock.

From (x^, y^, nu^), projected backward Euler with time step 1 / lambda solves, on an active set,

    F_f = lambda M_f (f - f^) + J_f + B^T p                                   = 0
    F_u = lambda M_u (u - u^) + J_u + K^T p + nu^ + Theta (u - bound)         = 0
    F_p = r(u, f) - mu M_Y (p - y^)                                           = 0

for the augmented adjoint p = y + rho M_Y^-1 r, and then y = y^ + (p - y^) / (1 + rho lambda).
"""

from dataclasses import dataclass

import numpy as np

from .._algebra import dot
from .._fields import ActiveSet, Evaluation, Fields
from .._linearisation import Linearisation
from .._scales import Scales
from .._step.blocks import RHO, Damping
from .._step.solver import StepSolver
from .iterate import Iterate, Problem, control_active_set, is_finite, state_active_set


@dataclass(frozen=True)
class Trial:
    """The end of a step, or None if the problem is not defined there or curves downwards."""

    iterate: Iterate | None
    contraction: float = 0.0  # length of the simplified Newton step over that of the Newton step


class HomotopyStep:
    def __init__(
        self,
        problem: Problem,
        solver: StepSolver,
        start: Iterate,
        derivatives: Linearisation,
        scales: Scales,
        lam: float,
    ) -> None:
        self._problem, self._solver, self._start = problem, solver, start
        self._derivatives, self._scales = derivatives, scales
        self._damping = Damping.at(lam, scales, start.active.u != 0)
        solver.prepare(derivatives, scales, self._damping, start.active)

    def take(self, rtol: float) -> Trial:
        x = self._newton(rtol)
        if not self._derivatives.evidently_convex and self._curves_downwards(x):
            return Trial(None)
        if self._problem.linear_quadratic:
            return Trial(self._finish(x, self._problem.evaluate(x)))
        x, values = self._evaluate_where_defined(x)
        if not is_finite(self._problem, values):
            return Trial(None)
        correction = self._solver.solve(self._residual(x, values.gradient), max(rtol, 1e-2))
        length = self._scales.norm(x.plus(self._start.x, -1.0))
        # A step that is all rounding says nothing about the nonlinearity.
        contraction = self._scales.norm(correction) / (length + 1e-11 * self._scales.norm(x) or 1.0)
        x = self._projected(x.plus(correction, -1.0))
        values = self._problem.evaluate(x)
        return Trial(self._finish(x, values) if is_finite(self._problem, values) else None, contraction)

    def _residual(self, x: Fields, gradient: Fields) -> Fields:
        start, damping = self._start, self._damping
        violation = x.u - self._problem.state.bound_at(start.active.u, x.u)
        return Fields(
            gradient.f + damping.f * (x.f - start.x.f),
            gradient.u + damping.u * (x.u - start.x.u) + start.nu + damping.penalty * violation,
            gradient.p - damping.p * (x.p - start.y),
        )

    def _newton(self, rtol: float) -> Fields:
        """Active nodes go to their bounds first, or the penalty would swamp the tolerance."""
        problem, start, lam = self._problem, self._start, self._damping.lam
        f, u, p = start.x
        at_bound = problem.state.bound_at(start.active.u, u)
        x = Fields(problem.control.bound_at(start.active.f, f), at_bound + (u - at_bound) * (lam / (1 + lam)), p)
        gradient = start.values.gradient.plus(self._derivatives.gradient_change(x.f - f, x.u - u))
        return x.plus(self._solver.solve(self._residual(x, gradient), rtol), -1.0)

    def _curves_downwards(self, x: Fields) -> bool:
        """Whether the step shows that the subproblem is not convex: it would head for a saddle."""
        start, damping, comm = self._start, self._damping, self._problem.state.comm
        df, du = (x.f - start.x.f) * (start.active.f == 0), x.u - start.x.u
        change = self._derivatives.gradient_change(df, du)
        return (
            dot(comm, df, change.f + damping.f * df)
            + dot(comm, du, change.u + (damping.u + damping.penalty) * du)
            + dot(comm, change.p, change.p / damping.p)
        ) < 0

    def _evaluate_where_defined(self, x: Fields) -> tuple[Fields, Evaluation]:
        """Outside the bounds if possible, so that the contraction shows the nonlinearity alone."""
        values = self._problem.evaluate(x)
        if is_finite(self._problem, values):
            return x, values
        return self._projected(x), self._problem.evaluate(self._projected(x))

    def _projected(self, x: Fields) -> Fields:
        return x._replace(f=self._problem.control.clip(x.f))

    def _finish(self, x: Fields, values: Evaluation) -> Iterate:
        problem, start, damping = self._problem, self._start, self._damping
        # F_u = 0 gives the new multiplier without the penalty, which would amplify errors in u.
        nu = -(values.gradient.u + damping.u * (x.u - start.x.u))
        active = ActiveSet(
            control_active_set(problem.control, x.f, values.gradient.f),
            state_active_set(problem.state, x.u, nu, start.active.u),
        )
        nu = np.where((start.active.u != 0) & (active.u != 0), nu, 0.0)
        y = start.y + (x.p - start.y) / (1 + RHO * damping.lam)
        return Iterate(x, y, nu, active, values)

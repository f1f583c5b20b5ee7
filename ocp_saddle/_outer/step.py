"""One step of the sequential homotopy method of Potschka and Bock.

From (x^, y^, nu^), projected backward Euler with time step 1 / lambda solves, on an active set,

    F_f = lambda M_f (f - f^) + J_f + B^T p                                   = 0
    F_u = lambda M_u (u - u^) + J_u + K^T p + nu^ + Theta (u - bound)         = 0
    F_p = r(u, f) - mu M_Y (p - y^)                                           = 0

for the augmented adjoint p = y + rho M_Y^-1 r, and then y = y^ + (p - y^) / (1 + rho lambda).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .._algebra import Array, dot, largest, total
from .._fields import ActiveSet, Evaluation, Fields
from .._linearisation import Linearisation
from .._scales import Scales
from .._step.blocks import RHO, Damping
from .._step.solver import StepSolver
from .iterate import Iterate, Problem, control_active_set, is_finite, state_active_set

_NEGLIGIBLE = 1e-7  # after a step this short, the nonlinear remainder is all rounding
_LOCAL_CONTRACTION = 0.5  # the most that is allowed for the state, in the maximum norm
_MOST_CUTS = 4


@dataclass(frozen=True)
class Trial:
    """The end of a step, or None if the problem is not defined there or curves downwards."""

    iterate: Iterate | None
    contraction: float = 0.0  # length of the simplified Newton step over that of the Newton step
    blocked: Fields | None = None  # a barrier step that the bounds cut to next to nothing
    conflicting: bool = False  # MINRES gave up on the active sets
    cut: bool = False  # only a part of the Newton step was taken


class Step(ABC):
    """What the active-set step and the barrier step share."""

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
        self._derivatives, self._scales, self._lam = derivatives, scales, lam
        self._comm = problem.state.comm
        self._state_last = solver.order_for(derivatives).state_last

    @abstractmethod
    def take(self, rtol: float) -> Trial:
        """Solve for the step, with `rtol` as the loosest inner tolerance."""

    def _damping_on(self, active: ActiveSet) -> Damping:
        damping = Damping.at(self._lam, self._scales, active.u != 0)
        if self._state_last:
            # Such a control needs no damping, and S_1 stays a mass matrix without it.
            return replace(damping, f=np.zeros_like(damping.f))
        return damping

    def _prepare(self, damping: Damping, active: ActiveSet) -> None:
        self._damping = damping
        self._solver.prepare(self._derivatives, self._scales, damping, active)

    def _curves_downwards(self, df: Array, du: Array) -> bool:
        """Whether the step shows that the subproblem is not convex: it would head for a saddle."""
        if self._derivatives.evidently_convex:
            return False
        damping, change = self._damping, self._derivatives.gradient_change(df, du)
        return (
            dot(self._comm, df, change.f + damping.f * df)
            + dot(self._comm, du, change.u + (damping.u + damping.penalty) * du)
            + dot(self._comm, change.p, change.p / damping.p)
        ) < 0

    def _simplified_step(self, x: Fields, values: Evaluation) -> tuple[Fields, float]:
        """The simplified Newton step from x, and the contraction.

        It corrects for the nonlinearity alone, as errors of a loose solve must not pass for that.
        """
        start, norm = self._start, self._scales.norm
        dx = x.plus(start.x, -1.0)
        if norm(dx) <= _NEGLIGIBLE * norm(x):
            return Fields(*map(np.zeros_like, x)), 0.0
        linear = start.values.gradient.plus(self._derivatives.full_change(dx))
        correction = self._solver.solve(values.gradient.plus(linear, -1.0), 0.1)
        return correction, norm(correction) / norm(dx)


class ActiveSetStep(Step):
    def take(self, rtol: float) -> Trial:
        problem, start = self._problem, self._start
        self._prepare(self._damping_on(start.active), start.active)
        x = self._newton(rtol)
        if self._curves_downwards((x.f - start.x.f) * (start.active.f == 0), x.u - start.x.u):
            return Trial(None)
        if problem.linear_quadratic:
            return Trial(self._finish(x, problem.evaluate(x)))
        x, values = self._evaluate_where_defined(x)
        if not is_finite(problem, values):
            return Trial(None)
        correction, contraction = self._simplified_step(x, values)
        cuts = 0
        while cuts < _MOST_CUTS and (excess := self._local_excess(x, correction)) > 1:
            x = start.x.plus(x.plus(start.x, -1.0), 0.5 if excess < 4 else 0.25)
            if not is_finite(problem, values := problem.evaluate(x)):
                return Trial(None)
            correction, contraction = self._simplified_step(x, values)
            cuts += 1
        x = self._projected(x.plus(correction, -1.0))
        values = problem.evaluate(x)
        end = self._finish(x, values) if is_finite(problem, values) else None
        return Trial(end, contraction, cut=cuts > 0)

    def _local_excess(self, x: Fields, correction: Fields) -> float:
        """Above 1 if a few nodes outrun the linearisation, as where the diffusion nearly vanishes.

        That hardly shows in an L2 norm, and a larger lambda does not restrain them.
        """
        if total(self._comm, self._start.active.u != 0):
            return 0.0  # the update of the state multiplier presumes a whole step
        dx, scales = x.plus(self._start.x, -1.0), self._scales
        as_state = scales.norm(dx) / np.sqrt(scales.w_u * scales.state.volume)
        moved, corrected = (largest(self._comm, np.abs(z.u)) for z in (dx, correction))
        return corrected / (_LOCAL_CONTRACTION * max(moved, 0.1 * as_state)) if corrected else 0.0

    def _residual(self, x: Fields, gradient: Fields) -> Fields:
        start, damping = self._start, self._damping
        violation = x.u - self._problem.state.bound_at(start.active.u, x.u)
        return Fields(
            gradient.f + damping.f * (x.f - start.x.f),
            gradient.u + damping.u * (x.u - start.x.u) + start.nu + damping.penalty * violation,
            gradient.p - damping.p * (x.p - start.y),
        )

    def _newton(self, rtol: float) -> Fields:
        """Active nodes first go as near to their bounds as the penalty outweighs their resistance.

        Otherwise either the penalty or the kink would swamp the norm that the tolerance refers to.
        """
        problem, start = self._problem, self._start
        f, u, p = start.x
        resistance = self._lam / (self._scales.sharp_state_lambda if self._state_last else 1.0)
        at_bound = problem.state.bound_at(start.active.u, u)
        nearer = at_bound + (u - at_bound) * (resistance / (1 + resistance))
        x = Fields(problem.control.bound_at(start.active.f, f), nearer, p)
        gradient = start.values.gradient.plus(self._derivatives.gradient_change(x.f - f, x.u - u))
        return x.plus(self._solver.solve(self._residual(x, gradient), rtol), -1.0)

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
        if damping.lam > self._scales.sharp_state_lambda:
            growth = damping.penalty * (x.u - problem.state.bound_at(start.active.u, x.u))
            # The next step's penalty is larger, and releases the nodes that this trend empties.
            nu, ahead = start.nu + growth, start.nu + 5 * growth
        else:
            # So large a penalty would amplify the errors in u. F_u = 0 gives nu without it.
            nu = ahead = -(values.gradient.u + damping.u * (x.u - start.x.u))
        active = ActiveSet(
            control_active_set(problem.control, x.f, values.gradient.f),
            state_active_set(problem.state, x.u, ahead, start.active.u),
        )
        nu = np.where((start.active.u != 0) & (active.u != 0), nu, 0.0)
        y = start.y + (x.p - start.y) / (1 + RHO * damping.lam)
        return Iterate(x, y, nu, active, values)

"""One step of the sequential homotopy method of Potschka and Bock.

From (x^, y^, nu^), projected backward Euler with time step 1 / lambda solves, on an active set,

    F_f = lambda M_f (f - f^) + J_f + B^T p                                   = 0
    F_u = lambda M_u (u - u^) + J_u + K^T p + nu^ + Theta (u - bound)         = 0
    F_p = r(u, f) - mu M_Y (p - y^)                                           = 0

for the augmented adjoint p = y + rho M_Y^-1 r, and then y = y^ + (p - y^) / (1 + rho lambda).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.algebra import Array
from .._base.fields import ActiveSet, Fields
from .._precondition.blocks import RHO, Damping
from .._precondition.failures import CurvesDownwards
from .._precondition.linearisation import Linearisation
from .._precondition.scales import Scales
from .._precondition.solver import StepSolver
from .iterate import Iterate, Problem, control_active_set, state_active_set
from .merit import Accepted, BoundTerms, Merit
from .simulation import Simulator

_MERIT_PENALTY = 10.0  # times M_u. More holds the state nearer to its bound, in shorter steps


@dataclass(frozen=True)
class Trial:
    """The end of a step, or None if the step curves downwards or no part of it is acceptable."""

    iterate: Iterate | None
    strain: float = 0.0  # as in merit.Accepted
    length: float = 1.0
    modelled: bool = True
    reach: float = 1.0  # the part of a barrier step that stays within the bounds
    curved: bool = False
    truncated: bool = False
    gain: float = 1.0
    stiffness: float = 0.0
    least_lam: float = 0.0  # that would have made the step curve upwards
    blocked: Fields | None = None  # a barrier step that the bounds cut to next to nothing
    conflicting: bool = False  # MINRES gave up on the active sets


class Step(ABC):
    """What the active-set step and the barrier step share."""

    def __init__(
        self,
        problem: Problem,
        solver: StepSolver,
        simulator: Simulator | None,
        start: Iterate,
        derivatives: Linearisation,
        scales: Scales,
        lam: float,
    ) -> None:
        self._problem, self._solver, self._start = problem, solver, start
        self._derivatives, self._scales, self._lam = derivatives, scales, lam
        self._simulator, self._truncated = simulator, False
        self._comm = problem.state.comm
        self._state_last = solver.order_for(derivatives).state_last

    @abstractmethod
    def take(self, rtol: float) -> Trial:
        """Solve for the step, with `rtol` as the loosest inner tolerance."""

    def _damping_on(self, active: ActiveSet) -> Damping:
        return self._solver.damping_for(self._derivatives, self._scales, self._lam, active)

    def _prepare(self, damping: Damping, active: ActiveSet) -> None:
        self._damping = damping
        self._solver.prepare(self._derivatives, self._scales, damping, active)
        self._merit = Merit(
            self._problem, self._solver, self._simulator, self._start, self._derivatives, damping
        )

    def _solve(self, loads: Fields, rtol: float) -> Fields:
        try:
            return self._solver.solve(loads, rtol)
        except CurvesDownwards as stop:
            self._truncated = True
            return stop.partial

    def _refusal(self, dx: Fields) -> Trial | None:
        """If the step curves downwards."""
        if self._solver.nested or (curvature := self._merit.negative_curvature(dx)) == 0:
            return None
        return Trial(None, least_lam=self._lam + curvature / self._scales.primal_norm(dx) ** 2)

    def _search(self, dx: Fields, bounds: Callable[[], BoundTerms]) -> Accepted | None:
        if self._problem.linear_quadratic:  # its model is exact, and defined beyond the bounds
            x = self._start.x.plus(dx)
            return Accepted(x, self._problem.evaluate(x))
        return self._merit.search(dx, bounds(), *self._room())

    def _room(self) -> tuple[Array, Array]:
        return self._problem.control.lower, self._problem.control.upper

    def _trial(self, iterate: Iterate, end: Accepted, **more) -> Trial:
        moved = self._scales.primal_norm(end.x.plus(self._start.x, -1.0))
        return Trial(
            iterate,
            end.strain,
            end.length,
            end.modelled,
            gain=end.gain,
            truncated=self._truncated,
            curved=end.curved,
            stiffness=end.energy / moved**2 if moved else 0.0,
            **more,
        )

    def _with_its_adjoint(self, end: Accepted, nu: Array) -> Accepted:
        """A state that was solved for anew gets the adjoint that belongs to it and to `nu`."""
        if not end.on_pde or self._simulator is None:
            return end
        x = end.x._replace(p=end.x.p + self._simulator.adjoint_change(end.values.gradient.u + nu))
        return end._replace(x=x, values=self._problem.evaluate(x))


class ActiveSetStep(Step):
    def take(self, rtol: float) -> Trial:
        start = self._start
        self._prepare(self._damping_on(start.active), start.active)
        dx = self._newton(rtol).plus(start.x, -1.0)
        if refusal := self._refusal(dx._replace(f=dx.f * (start.active.f == 0))):
            return refusal
        if (end := self._search(dx, lambda: self._bound_terms(dx))) is None:
            return Trial(None)
        return self._trial(self._finish(end, dx), end)

    def _multiplier(self, dx: Fields, gradient: Array | None = None) -> Array:
        """nu after the whole step. `gradient` is that by the state there, if it is known."""
        start, damping = self._start, self._damping
        if damping.lam > self._scales.sharp_state_lambda:
            u = start.x.u + dx.u
            return start.nu + damping.penalty * (
                u - self._problem.state.bound_at(start.active.u, u)
            )
        # So large a penalty would amplify the errors in u. F_u = 0 gives nu without it.
        if gradient is None:
            gradient = start.values.gradient.u + self._derivatives.full_change(dx).u
        return -(gradient + damping.u * dx.u) * (start.active.u != 0)

    def _bound_terms(self, dx: Fields) -> BoundTerms:
        """The penalty is capped, or it would punish the second-order change of the state."""
        scales = self._scales
        curvature = np.minimum(
            self._damping.penalty, _MERIT_PENALTY * scales.w_u * scales.state.lumped
        )
        slope, zero = self._multiplier(dx) - curvature * dx.u, dx.scaled(0.0)
        return BoundTerms(zero._replace(u=slope), zero._replace(u=curvature))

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
        return x.plus(self._solve(self._residual(x, gradient), rtol), -1.0)

    def _finish(self, end: Accepted, dx: Fields) -> Iterate:
        problem, start, damping = self._problem, self._start, self._damping
        whole = end.modelled and end.length == 1
        growth = self._multiplier(dx, end.values.gradient.u if whole else None) - start.nu
        nu = ahead = start.nu + end.length * growth
        if damping.lam > self._scales.sharp_state_lambda:
            # The next step's penalty is larger, and releases the nodes that this trend empties.
            ahead = nu + 4 * end.length * growth
        x, values, *_ = self._with_its_adjoint(end, nu)
        # A node that the step has carried beyond its bound is held there for the next one.
        f = x.f if end.on_pde else start.x.f + end.length * dx.f
        active = ActiveSet(
            control_active_set(
                problem.control, np.where(start.active.f == 0, f, x.f), values.gradient.f
            ),
            state_active_set(problem.state, x.u, ahead, start.active.u),
        )
        nu = np.where((start.active.u != 0) & (active.u != 0), nu, 0.0)
        y = start.y + (x.p - start.y) / (1 + RHO * damping.lam)
        return Iterate(x, y, nu, active, values, None, not end.on_pde)

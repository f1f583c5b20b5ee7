"""One step of the sequential homotopy method of Potschka and Bock.

From (x^, y^, nu^), projected backward Euler with time step 1 / lambda solves, on an active set,

    F_f = lambda M_f (f - f^) + J_f + B^T p                                   = 0
    F_u = lambda M_u (u - u^) + J_u + K^T p + nu^ + Theta (u - bound)         = 0
    F_p = r(u, f) - mu M_Y (p - y^)                                           = 0

for the augmented adjoint p = y + rho M_Y^-1 r, and then y = y^ + (p - y^) / (1 + rho lambda).
"""

import numpy as np

from ..._base.algebra import Array, total
from ..._base.fields import ActiveSet, Fields
from ..._step.blocks import RHO
from ..iterate import Iterate, control_active_set, state_active_set
from ..search.line_search import Accepted
from ..search.merit import BoundTerms
from .step import Rejected, Step, Taken

# A soft state bound releases the nodes whose multiplier would change sign after this many times its
# last change, as the next step's penalty is larger. More moves the active set faster, and too far.
_LOOK_AHEAD = 5.0


class ActiveSetStep(Step):
    def take(self, rtol: float) -> Taken | Rejected:
        start, control = self._start, self._problem.control
        self._prepare(self._damping_on(start.active), start.active)
        dx = self._newton(rtol)
        if rejected := self._if_concave(dx._replace(f=dx.f * (start.active.f == 0))):
            return rejected
        may_lengthen = self._derivatives.cautious and total(self._comm, start.active.u != 0) == 0
        room = (control.lower, control.upper)
        if (
            end := self._search(dx, lambda: self._bound_terms(dx), room, may_lengthen=may_lengthen)
        ) is None:
            return Rejected()
        return Taken(self._finish(end, dx), dx, end, self._stiffness(end), self._truncated)

    def _residual(self, x: Fields, gradient: Fields) -> Fields:
        """(F_f, F_u, F_p) at x."""
        start, damping = self._start, self._damping
        violation = x.u - self._problem.state.bound_at(start.active.u, x.u)
        return Fields(
            gradient.f + damping.f * (x.f - start.x.f),
            gradient.u + damping.u * (x.u - start.x.u) + start.nu + damping.penalty * violation,
            gradient.p - damping.p * (x.p - start.y),
        )

    def _newton(self, rtol: float) -> Fields:
        """Newton's step, from a start whose active state nodes are already near their bounds.

        The larger the penalty, the nearer. The inner tolerance is relative to the first residual,
        which the penalty would dominate at a distance, and the kink in u exactly on the bound.
        """
        problem, start = self._problem, self._start
        f, u, p = start.x
        state_last = self._solver.state_last
        resistance = self._lam / (self._scales.sharp_state_lambda if state_last else 1.0)
        at_bound = problem.state.bound_at(start.active.u, u)
        nearer = at_bound + (u - at_bound) * (resistance / (1 + resistance))
        x = Fields(problem.control.bound_at(start.active.f, f), nearer, p)
        gradient = start.values.gradient.plus(self._derivatives.gradient_change(x.f - f, x.u - u))
        loads = self._residual(x, gradient)
        return x.plus(start.x, -1.0).plus(self._true_to_the_pde(loads, self._solve(loads, rtol)))

    @property
    def _is_soft(self) -> bool:
        return self._lam > self._scales.sharp_state_lambda

    def _multiplier(self, dx: Fields, by_state: Array | None = None) -> Array:
        """nu after the whole step. `by_state` is the gradient there, if it is known."""
        start, damping = self._start, self._damping
        if self._is_soft:
            u = start.x.u + dx.u
            return start.nu + damping.penalty * (
                u - self._problem.state.bound_at(start.active.u, u)
            )
        # So large a penalty would amplify the errors in u. F_u = 0 gives nu without it.
        if by_state is None:
            by_state = start.values.gradient.u + self._derivatives.full_change(dx).u
        return -(by_state + damping.u * dx.u) * (start.active.u != 0)

    def _bound_terms(self, dx: Fields) -> BoundTerms:
        # All of Theta would punish the state's second-order change, and so shorten the steps.
        most = self._scales.w_u * self._problem.state.lumped
        curvature, zero = np.minimum(self._damping.penalty, most), dx.scaled(0.0)
        slope = self._multiplier(dx) - curvature * dx.u
        return BoundTerms(zero._replace(u=slope), zero._replace(u=curvature))

    def _finish(self, end: Accepted, dx: Fields) -> Iterate:
        problem, start = self._problem, self._start
        whole = end.modelled and end.length == 1
        growth = self._multiplier(dx, end.values.gradient.u if whole else None) - start.nu
        nu = start.nu + end.length * growth
        ahead = start.nu + _LOOK_AHEAD * end.length * growth if self._is_soft else nu
        x, values, *_ = self._with_its_adjoint(end, nu)
        if end.length == 1:  # f + (bound - f) need not be the bound
            x = x._replace(f=problem.control.bound_at(start.active.f, x.f))
        # A node that the step has carried beyond its bound is held there for the next one.
        carried = x.f if end.on_pde else start.x.f + end.length * dx.f
        f = np.where(start.active.f == 0, carried, x.f)
        active = ActiveSet(
            control_active_set(problem.control, f, values.gradient.f),
            state_active_set(problem.state, x.u, ahead, start.active.u),
        )
        nu = np.where((start.active.u != 0) & (active.u != 0), nu, 0.0)
        y = start.y + (x.p - start.y) / (1 + RHO * self._lam)
        return Iterate(x, y, nu, active, values, None, end.on_pde, not whole)

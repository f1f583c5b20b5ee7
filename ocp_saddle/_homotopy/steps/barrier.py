"""The homotopy step with smoothed complementarity, for problems on which active sets conflict.

The products s z are driven to zero by Mehrotra's predictor and corrector. Eliminating s and z adds
z / s to the diagonal of the step's matrix, where the active-set step has its penalty, so the
preconditioner stays the same. The few nodes that would stop a step early are `recentred` after it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, largest, ratio, total
from ..._base.fields import Fields
from ..._problem.held import pinned
from ..iterate import Iterate, Slacks
from ..search.line_search import Accepted
from ..search.merit import BoundTerms
from .slacks import (
    OVERSHOOT,
    SIDES,
    distances,
    likely_active,
    recentred,
    relative_gap,
    stiffness,
    with_barrier,
)
from .step import Rejected, Step, Taken

_TO_BOUNDARY = 0.99  # of a control's slack that one step may use up. More shortens later steps
_TO_BOUNDARY_IF_CUT = 0.9  # the same where the control is clipped, and so leaves Newton's step
# Of the linear solves. The corrector also removes the predictor's error, so both can be loose.
_RTOL = 1e-2
# Below this relative gap the point may be the last. The corrector is then ten times as tight, and
# one more solve removes the error that it leaves in the PDE, which can be 1e-4 of the load.
_LAST = 1e-7
# Limits on the next sum of the products s z. A larger sum is safer, and costs steps.
_FASTEST = 0.02  # its least share of the present sum is the square of this, to stay above rounding
_SLOWEST = 0.8  # its largest share in a nonlinear problem, so that the gap must close
_HINDERED = 0.5  # its least share after a hindered step
_HELD_BACK = 0.1  # its least share of the predictor's energy, which measures the other errors


class _Direction(NamedTuple):
    dx: Fields
    ds: list[Array]
    dz: list[Array]
    slope: Fields  # of the barrier function
    targets: list[Array]


class BarrierStep(Step):
    def take(self, rtol: float) -> Taken | Rejected:
        assert self._start.slacks is not None
        self._slacks, self._pinned = self._start.slacks, pinned(self._problem)
        self._prepare(with_barrier(self._damping_on(self._pinned), self._start), self._pinned)
        gap = relative_gap(self._problem, self._start)
        self._corrector_rtol = _RTOL / (10 if gap < _LAST else 1)
        predictor = self._direction([0 * slacks.s for slacks in self._slacks], None)
        if rejected := self._if_concave(predictor.dx):
            return rejected
        centre = self._centre(predictor)
        # Mehrotra's second-order term presumes that the model holds.
        pairs = zip(centre, predictor.ds, predictor.dz, strict=True)
        share = (
            0.0 if self._start.hindered or self._truncated else min(self._lengths(predictor, 1.0))
        )
        direction = self._direction([c - share * ds * dz for c, ds, dz in pairs], predictor)
        if gap < _LAST and not self._truncated:
            direction = self._direction(direction.targets, direction)
        return self._if_concave(direction.dx) or self._advance(direction, centre)

    def _direction(self, targets: list[Array], guess: _Direction | None) -> _Direction:
        """Newton's step towards s z = target."""
        start, state, damping = self._start, self._problem.state, self._damping
        pairs = list(zip(self._slacks, targets, strict=True))
        by_f, by_u = (np.sum(SIDES * (t - z * gap) / s, axis=0) for (s, z, gap), t in pairs)
        by_u += start.nu * self._pinned.u
        by_u += damping.penalty * (start.x.u - state.bound_at(self._pinned.u, start.x.u))
        slope = Fields(by_f, by_u, np.zeros_like(by_u))
        loads = start.values.gradient.plus(slope)
        if guess is None:
            dx = self._solve(loads, _RTOL)
        elif self._truncated:  # a corrected truncated step need not be a descent direction
            dx = self._solve(loads, self._corrector_rtol)
        else:
            dx = self._true_to_the_pde(loads, self._improved(loads, guess.dx, self._corrector_rtol))
        moves = zip(self._slacks, dx[:2], strict=True)
        ds = [(gap - SIDES * change) * (z > 0) for (_, z, gap), change in moves]
        dz = [(t - z * change) / s - z for ((s, z, _), t), change in zip(pairs, ds, strict=True)]
        return _Direction(dx, ds, dz, slope, targets)

    def _length(self, values: list[Array], changes: list[Array], share: float) -> float:
        """The part of a step in which no value falls by more than `share` times itself."""
        rates = [ratio(-dv, v).ravel() for v, dv in zip(values, changes, strict=True)]
        return share / max(largest(self._comm, np.concatenate(rates)), share)

    def _lengths(self, direction: _Direction, share: float) -> tuple[float, float]:
        """For the slacks, and for the multipliers."""
        primal = self._length([slacks.s for slacks in self._slacks], direction.ds, share)
        return primal, self._length([slacks.z for slacks in self._slacks], direction.dz, share)

    def _products(self, direction: _Direction, primal: float, dual: float) -> list[Array]:
        triples = zip(self._slacks, direction.ds, direction.dz, strict=True)
        return [(s + primal * ds) * (z + dual * dz) for (s, z, _), ds, dz in triples]

    def _centre(self, predictor: _Direction) -> list[Array]:
        """The products to aim at: the less the predictor achieves, the larger."""
        now, predicted = (
            total(self._comm, [np.sum(part) for part in self._products(predictor, *lengths)])
            for lengths in ((0.0, 0.0), self._lengths(predictor, 1.0))
        )
        dx = predictor.dx
        energy = self._lam * self._scales.primal_norm(dx) ** 2
        if not self._problem.linear_quadratic:
            by_f, by_u = self._derivatives.model_times(dx.f, dx.u)
            energy += dot(self._comm, dx.f, by_f) + dot(self._comm, dx.u, by_u)
        goal = max(now * max(predicted / now, _FASTEST) ** 2, _HELD_BACK * energy)
        goal = min(
            _SLOWEST * now if self._simulator else now,
            max(goal, _HINDERED * now * self._start.hindered),
        )
        both = zip(self._slacks, (self._problem.control, self._problem.state), strict=True)
        shares = [(z > 0) * nodes.lumped / nodes.volume for (_, z, _), nodes in both]
        goal /= total(self._comm, [np.sum(share) for share in shares])
        return [goal * share for share in shares]

    def _advance(self, direction: _Direction, centre: list[Array]) -> Taken | Rejected:
        start, control, (on_f, on_u) = self._start, self._problem.control, self._slacks
        reach, dual = self._lengths(direction, OVERSHOOT)
        curvature = Fields(stiffness(on_f), stiffness(on_u) + self._damping.penalty, 0 * start.x.p)
        bounds, share = BoundTerms(direction.slope, curvature), _TO_BOUNDARY
        if not self._problem.linear_quadratic:  # the forms may need the control within its bounds
            for_control = self._length([on_f.s], direction.ds[:1], _TO_BOUNDARY)
            reach = self._length([on_u.s], direction.ds[1:], OVERSHOOT)
            if self._simulator is None or self._problem.linear_pde:
                reach = min(reach, for_control)
            else:  # the PDE is solved anew, so a few controls may be clipped and the rest go on
                share = _TO_BOUNDARY_IF_CUT if reach > for_control else share
                bounds = bounds._replace(of_control=partial(self._logarithms, direction.targets[0]))
        lower, upper = (start.x.f + share * (b - start.x.f) for b in (control.lower, control.upper))
        end = self._search(
            direction.dx.scaled(reach), lambda: bounds, (lower, upper), feasible_part=reach
        )
        if end is None:
            return Rejected()
        iterate = self._finish(end, direction, centre, reach * end.length, dual)
        return Taken(iterate, direction.dx, end, self._stiffness(end), self._truncated, reach)

    def _logarithms(self, targets: Array, f: Array) -> float:
        """The change of the control's barrier. Its quadratic model fails on a step that is cut."""
        s, z, _ = self._slacks[0]
        kept = np.maximum(distances(self._problem.control, f)[0] / s, 1 - _TO_BOUNDARY)
        return -total(self._comm, np.maximum(targets, 0.0) * (z > 0) * np.log(kept))

    def _finish(
        self, end: Accepted, direction: _Direction, centre: list[Array], primal: float, dual: float
    ) -> Iterate:
        problem, steps = self._problem, zip(direction.ds, direction.dz, centre, strict=True)
        on_f, on_u = (
            recentred(
                old,
                Slacks(old.s + primal * ds, old.z + dual * dz, (1 - primal) * old.gap),
                (1 - primal) * old.s * old.z + primal * goal,
            )
            for old, (ds, dz, goal) in zip(self._slacks, steps, strict=True)
        )
        if not problem.linear_quadratic:  # the control's slacks are its distances, but for rounding
            least = (1 - _TO_BOUNDARY) * self._slacks[0].s
            on_f = Slacks(
                np.maximum(distances(problem.control, end.x.f)[0], least), on_f.z, 0 * least
            )
        # Solving the PDE has moved the state. Its slacks follow, but keep half of their size.
        s, z, gap = on_u
        returned = -SIDES * (end.x.u - self._start.x.u - primal * direction.dx.u) * (z > 0)
        followed = np.maximum(returned, -s / 2)
        on_u = Slacks(s + followed, z, gap + returned - followed)
        nu = np.sum(SIDES * z, axis=0) - end.values.gradient.u * self._pinned.u
        x, values, *_ = self._with_its_adjoint(end, nu)
        active = likely_active(problem, self._slacks, (on_f, on_u), self._scales)
        hindered = not end.modelled or end.length < 1
        return Iterate(x, x.p, nu, active, values, (on_f, on_u), end.on_pde, hindered)

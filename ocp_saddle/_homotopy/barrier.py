"""The homotopy step with smoothed complementarity, for problems on which active sets cycle.

Each finite bound gets a slack s > 0 and a multiplier z > 0, whose product is driven to zero by
Mehrotra's predictor and corrector. Eliminating both adds z / s to the diagonal of the step's
matrix, where the active-set step has its penalty, so the preconditioner stays the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._base.algebra import Array, dot, largest, ratio, total
from .._base.fields import ActiveSet, Fields, Nodes
from .._precondition.scales import Scales
from .iterate import Iterate, Problem, Slacks
from .merit import BoundTerms
from .step import Step, Trial

_SIDES = np.array([[-1.0], [1.0]])  # the rows of Slacks: lower bound, upper bound
_TO_BOUNDARY = 0.99
_BLOCKED = 1e-7  # a step length
import os

_INSET = float(os.environ.get("INSET", 0.1))
_TOLERANCE = float(os.environ.get("BTOL", 1e-4))  # errors must stay small beside the slacks


def _distances(nodes: Nodes, x: Array) -> tuple[Array, Array]:
    """To each bound, and which bounds exist. Where two coincide there is no room for slacks."""
    distances = np.array([x - nodes.lower, nodes.upper - x])
    exists = (np.abs(distances) < 1e19) & (nodes.lower < nodes.upper)
    return np.where(exists, distances, 1.0), exists


def _pinned(nodes: Nodes) -> Array:
    return (nodes.lower == nodes.upper).astype(np.int8)


def centred(problem: Problem, iterate: Iterate, scales: Scales, gap: float) -> Iterate:
    """A start with products s z that are equal and add up to `gap`, well inside the bounds."""
    control, state, x = problem.control, problem.state, iterate.x
    margin_f = np.sqrt(gap / (scales.w_f * control.volume))
    margin_u = np.sqrt(gap / (scales.w_u * state.volume))
    margin_u = max(margin_u, largest(state.comm, np.abs(x.u - state.clip(x.u))))
    inset = np.minimum(margin_f, _INSET * (control.upper - control.lower))
    x = x._replace(f=np.clip(x.f, control.lower + inset, control.upper - inset))
    slacks = []
    for nodes, unknown, margin in ((control, x.f, 0.0), (state, x.u, margin_u)):
        distances, exists = _distances(nodes, unknown)
        s = np.maximum(distances, margin)
        z = exists * gap * float(os.environ.get("ZS", 1)) * nodes.lumped / (nodes.volume * s)
        slacks.append(Slacks(s, z, (distances - s) * exists))
    active = ActiveSet(_pinned(control), _pinned(state))
    return Iterate(x, x.p, np.zeros_like(x.u), active, problem.evaluate(x), (slacks[0], slacks[1]))


def duality_gap(comm, iterate: Iterate) -> float:
    assert iterate.slacks is not None
    return total(comm, [np.sum(s * z) for s, z, _ in iterate.slacks])


def with_barrier(damping, iterate: Iterate):
    weights = [np.sum(slacks.z / slacks.s, axis=0) for slacks in iterate.slacks]
    return replace(damping, f=damping.f + weights[0], u=damping.u + weights[1])


@dataclass(frozen=True)
class _Direction:
    dx: Fields
    ds: list[Array]
    dz: list[Array]
    slope: Fields  # of the barrier function


class BarrierStep(Step):
    def take(self, rtol: float) -> Trial:
        start, control, state = self._start, self._problem.control, self._problem.state
        assert start.slacks is not None
        self._slacks = start.slacks
        self._held = ActiveSet(_pinned(control), _pinned(state))
        damping = self._damping_on(self._held)
        weights = [np.sum(slacks.z / slacks.s, axis=0) for slacks in self._slacks]
        self._pinning = damping.penalty
        self._prepare(
            replace(damping, f=damping.f + weights[0], u=damping.u + weights[1]),
            self._held,
        )
        self._curvature = Fields(weights[0], weights[1] + damping.penalty, 0 * start.x.p)
        predictor = self._direction([np.zeros_like(slacks.s) for slacks in self._slacks])
        if refusal := self._refusal(predictor.dx):
            return refusal
        targets = self._targets(predictor)
        direction = self._direction(targets)
        for _ in range(int(os.environ.get("GON", 0)) * self._problem.linear_quadratic):
            lengths = self._lengths(direction, 1.0)
            if min(lengths) > 0.8:
                break
            primal, dual = (min(1.0, 1.5 * t + 0.3) for t in lengths)
            more = []
            for (s, z, _), ds, dz, centre, t in zip(
                self._slacks, direction.ds, direction.dz, self._centre, targets
            ):
                product = (s + primal * ds) * (z + dual * dz)
                more.append(
                    t
                    + np.maximum(
                        np.clip(product, 0.1 * centre, 10 * centre) - product, -10 * centre
                    )
                )
            better = self._direction(more)
            if sum(self._lengths(better, 1.0)) < sum(lengths) + 0.02:
                break
            direction, targets = better, more
        return self._refusal(direction.dx) or self._advance(direction)

    def _direction(self, targets: list[Array]) -> _Direction:
        """Newton's step towards s z = target."""
        start, state = self._start, self._problem.state
        pairs = list(zip(self._slacks, targets, strict=True))
        by_f, by_u = (np.sum(_SIDES * (t - z * gap) / s, axis=0) for (s, z, gap), t in pairs)
        by_u += start.nu * self._held.u + self._pinning * (
            start.x.u - state.bound_at(self._held.u, start.x.u)
        )
        slope = Fields(by_f, by_u, np.zeros_like(by_u))
        loads = start.values.gradient.plus(slope)
        dx = Fields(*(-part for part in self._solve(loads, _TOLERANCE)))
        moves = zip(self._slacks, (dx.f, dx.u), strict=True)
        ds = [(gap - _SIDES * change) * (z > 0) for (_, z, gap), change in moves]
        dz = [(t - z * change) / s - z for ((s, z, _), t), change in zip(pairs, ds, strict=True)]
        return _Direction(dx, ds, dz, slope)

    def _lengths(self, direction: _Direction, share: float) -> tuple[float, float]:
        """The parts of the step in which no slack, and no multiplier, loses more than `share`."""
        slacks, multipliers, _ = zip(*self._slacks, strict=True)
        primal, dual = (
            max(largest(self._comm, ratio(-dv, v)) for v, dv in zip(values, changes, strict=True))
            for values, changes in ((slacks, direction.ds), (multipliers, direction.dz))
        )
        if os.environ.get("SAME"):
            primal = dual = max(primal, dual)
        return share / max(primal, share), share / max(dual, share)

    def _complementarity(self, direction: _Direction, primal: float, dual: float) -> float:
        triples = zip(self._slacks, direction.ds, direction.dz, strict=True)
        products = [np.sum((s + primal * ds) * (z + dual * dz)) for (s, z, _), ds, dz in triples]
        return total(self._comm, products)

    def _targets(self, predictor: _Direction) -> list[Array]:
        primal, dual = self._lengths(predictor, 1.0)
        now, predicted = (self._complementarity(predictor, *t) for t in ((0, 0), (primal, dual)))
        # While lambda holds the step back, the products must not run ahead of it.
        held_back = 0.1 * self._lam * self._scales.primal_norm(predictor.dx) ** 2
        if not self._problem.linear_quadratic:
            dx = predictor.dx
            by_f, by_u = self._derivatives.model_times(dx.f, dx.u)
            held_back += float(os.environ.get("HB", 0.1)) * (
                dot(self._comm, dx.f, by_f) + dot(self._comm, dx.u, by_u)
            )
        goal = min(now, max(now * max(predicted / now, 0.02) ** 2, held_back))
        if not self._start.modelled:
            goal = max(goal, float(os.environ.get("KEEP", 0.5)) * now)
        both = (self._problem.control, self._problem.state)
        shares = [
            (z > 0) * n.lumped / n.volume for (_, z, _), n in zip(self._slacks, both, strict=True)
        ]
        goal /= total(self._comm, [np.sum(share) for share in shares])
        self._centre = [goal * share for share in shares]
        second_order = min(primal, dual) * (self._start.modelled)
        if os.environ.get("NOSEC") and not self._problem.linear_pde:
            second_order = 0
        if os.environ.get("FULLSEC"):
            second_order = 1.0 * self._start.modelled
        if os.environ.get("PD"):
            second_order = primal * dual * self._start.modelled
        return [
            goal * share - second_order * ds * dz
            for share, ds, dz in zip(shares, predictor.ds, predictor.dz, strict=True)
        ]

    def _room(self) -> tuple[Array, Array]:
        control, f = self._problem.control, self._start.x.f
        return tuple(f + _TO_BOUNDARY * (bound - f) for bound in (control.lower, control.upper))

    def _advance(self, direction: _Direction) -> Trial:
        length, dual = self._lengths(direction, _TO_BOUNDARY)
        clips = not self._problem.linear_pde
        if clips:
            length = min(
                1000 * length,
                _TO_BOUNDARY
                / max(
                    largest(self._comm, ratio(-direction.ds[1], self._slacks[1].s)), _TO_BOUNDARY
                ),
            )
        end = self._search(
            direction.dx.scaled(length), lambda: BoundTerms(direction.slope, self._curvature)
        )
        if end is None:
            return Trial(None)
        reach, length = length, length * end.length
        if os.environ.get("DUALT"):
            dual *= end.length
        if os.environ.get("DBG"):
            print("    barrier", length, dual, self._complementarity(direction, length, dual))
        # What the correction for the nonlinearity moved is a gap, for the next step to close.
        moved = end.x.plus(self._start.x, -1.0).plus(direction.dx, -length)
        on_f, on_u = (
            _absorbing(Slacks(s + length * ds, z + dual * dz, (1 - length) * gap), extra)
            for (s, z, gap), ds, dz, extra in zip(
                self._slacks, direction.ds, direction.dz, moved[:2], strict=True
            )
        )
        if clips:
            distances, exists = _distances(self._problem.control, end.x.f)
            on_f = Slacks(np.maximum(distances, 0.01 * self._slacks[0].s), on_f.z, 0 * on_f.gap)
        if not self._problem.linear_quadratic and os.environ.get("KAPPA"):
            on_f, on_u = (
                sl._replace(z=np.clip(sl.z, t / sl.s / float(os.environ["KAPPA"]), 1e10 * t / sl.s))
                for sl, t in zip((on_f, on_u), self._centre)
            )
        pinned = -end.values.gradient.u * self._held.u
        x, values, *_ = self._with_its_adjoint(end, np.sum(_SIDES * on_u.z, axis=0) + pinned)
        scales = self._scales
        active = ActiveSet(
            _stiffer_than(on_f, scales.sharp_control_lambda * scales.w_f, scales.control),
            _stiffer_than(on_u, scales.w_u / scales.sharp_state_lambda, scales.state),
        )
        nu = -values.gradient.u * (active.u != 0)
        blocked = direction.dx if length < _BLOCKED else None
        iterate = Iterate(
            x, x.p, nu, active, values, (on_f, on_u), end.modelled and end.length == 1
        )
        return self._trial(iterate, end, reach=reach, blocked=blocked)


def _absorbing(slacks: Slacks, moved: Array) -> Slacks:
    """The slacks follow a move of their unknown, as far as they keep half of their size."""
    s, z, gap = slacks
    change = -_SIDES * moved * (z > 0)
    followed = np.maximum(change, -s / 2)
    return Slacks(s + followed, z, gap + change - followed)


def _stiffer_than(slacks: Slacks, curvature: float, nodes: Nodes) -> Array:
    """A bound counts as active where z / s outweighs the problem's own curvature."""
    lower, upper = slacks.z / slacks.s
    side = np.sign(upper - lower) * (np.maximum(lower, upper) > curvature * nodes.lumped)
    return side.astype(np.int8) + _pinned(nodes)

"""The homotopy step with smoothed complementarity, for problems on which active sets cycle.

Each finite bound gets a slack s > 0 and a multiplier z > 0, whose product is driven to zero by
Mehrotra's predictor and corrector. Eliminating both adds z / s to the diagonal of the step's
matrix, where the active-set step has its penalty, so the preconditioner stays the same.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra import Array, largest, ratio, total
from .._fields import ActiveSet, Fields, Nodes
from .._scales import Scales
from .iterate import Iterate, Problem, Slacks, is_finite
from .step import Step, Trial

_SIDES = np.array([[-1.0], [1.0]])  # the rows of Slacks: lower bound, upper bound
_TO_BOUNDARY = 0.99
_BLOCKED = 1e-7  # a step length
_TOLERANCE = 1e-4  # errors must stay small beside the slacks


def _distances(nodes: Nodes, x: Array) -> tuple[Array, Array]:
    """To each bound, and which bounds exist. Where two coincide there is no room for slacks."""
    distances = np.array([x - nodes.lower, nodes.upper - x])
    exists = (np.abs(distances) < 1e19) & (nodes.lower < nodes.upper)
    return np.where(exists, distances, 1.0), exists


def _pinned(nodes: Nodes) -> Array:
    return (nodes.lower == nodes.upper).astype(np.int8)


def centred(problem: Problem, iterate: Iterate, scales: Scales) -> Iterate:
    """A start with equal products s z, and with the control well inside its bounds."""
    control, state, x = problem.control, problem.state, iterate.x
    values = iterate.values
    size = scales.primal_norm(x) + scales.gradient_norm(
        values.objective_by_f, values.objective_by_u
    )
    margin_f = 0.1 * (size or 1.0) / np.sqrt(scales.w_f * control.volume)
    margin_u = 0.1 * (size or 1.0) / np.sqrt(scales.w_u * state.volume)
    inset = np.minimum(margin_f, 0.25 * (control.upper - control.lower))
    f = np.clip(x.f, control.lower + inset, control.upper - inset)
    x = Fields(f, state.clip(x.u), np.zeros_like(x.p))
    slacks = []
    for nodes, unknown, margin in ((control, x.f, 0.0), (state, x.u, margin_u)):
        distances, exists = _distances(nodes, unknown)
        s = np.maximum(distances, margin)
        z = exists * (0.1 * (size or 1.0)) ** 2 * nodes.lumped / (nodes.volume * s)
        slacks.append(Slacks(s, z, (distances - s) * exists))
    active = ActiveSet(_pinned(control), _pinned(state))
    return Iterate(x, x.p, np.zeros_like(x.u), active, problem.evaluate(x), (slacks[0], slacks[1]))


@dataclass(frozen=True)
class _Direction:
    dx: Fields
    ds: list[Array]
    dz: list[Array]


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
            replace(damping, f=damping.f + weights[0], penalty=damping.penalty + weights[1]),
            self._held,
        )
        predictor = self._direction([np.zeros_like(slacks.s) for slacks in self._slacks])
        direction = self._direction(self._targets(predictor))
        if self._curves_downwards(direction.dx.f, direction.dx.u):
            return Trial(None)
        return self._advance(direction, min(1.0, _TO_BOUNDARY * self._longest(direction)))

    def _direction(self, targets: list[Array]) -> _Direction:
        """Newton's step towards s z = target."""
        start, state = self._start, self._problem.state
        pairs = list(zip(self._slacks, targets, strict=True))
        by_f, by_u = (np.sum(_SIDES * (t - z * gap) / s, axis=0) for (s, z, gap), t in pairs)
        by_u += start.nu * self._held.u + self._pinning * (
            start.x.u - state.bound_at(self._held.u, start.x.u)
        )
        loads = start.values.gradient.plus(Fields(by_f, by_u, np.zeros_like(by_u)))
        dx = Fields(*(-part for part in self._solver.solve(loads, _TOLERANCE)))
        moves = zip(self._slacks, (dx.f, dx.u), strict=True)
        ds = [(gap - _SIDES * change) * (z > 0) for (_, z, gap), change in moves]
        dz = [(t - z * change) / s - z for ((s, z, _), t), change in zip(pairs, ds, strict=True)]
        return _Direction(dx, ds, dz)

    def _longest(self, direction: _Direction) -> float:
        """The step length at which the first slack or multiplier reaches zero."""
        rates = [
            np.maximum(ratio(-ds, s), ratio(-dz, z)).ravel()
            for (s, z, _), ds, dz in zip(self._slacks, direction.ds, direction.dz, strict=True)
        ]
        return 1 / max(largest(self._comm, np.concatenate(rates)), 1e-3)

    def _complementarity(self, direction: _Direction, length: float) -> float:
        triples = zip(self._slacks, direction.ds, direction.dz, strict=True)
        products = [np.sum((s + length * ds) * (z + length * dz)) for (s, z, _), ds, dz in triples]
        return total(self._comm, products)

    def _targets(self, predictor: _Direction) -> list[Array]:
        length = min(1.0, self._longest(predictor))
        now, predicted = (self._complementarity(predictor, t) for t in (0.0, length))
        # While lambda holds the step back, the products must not run ahead of it.
        held_back = 0.1 * self._lam * self._scales.primal_norm(predictor.dx) ** 2
        goal = min(now, max(now * max(predicted / now, 0.02) ** 2, held_back))
        both = (self._problem.control, self._problem.state)
        shares = [
            (z > 0) * n.lumped / n.volume for (_, z, _), n in zip(self._slacks, both, strict=True)
        ]
        goal /= total(self._comm, [np.sum(share) for share in shares])
        return [
            goal * share - length * ds * dz
            for share, ds, dz in zip(shares, predictor.ds, predictor.dz, strict=True)
        ]

    def _advance(self, direction: _Direction, length: float) -> Trial:
        start = self._start
        x = start.x.plus(direction.dx, length)
        x = x._replace(f=self._problem.control.clip(x.f))
        values = self._problem.evaluate(x)
        if not is_finite(self._problem, values):
            return Trial(None)
        contraction = 0.0
        if not self._problem.linear_quadratic:
            _, contraction = self._simplified_step(x, values)
        on_f, on_u = (
            Slacks(s + length * ds, z + length * dz, (1 - length) * gap)
            for (s, z, gap), ds, dz in zip(self._slacks, direction.ds, direction.dz, strict=True)
        )
        scales = self._scales
        active = ActiveSet(
            _stiffer_than(on_f, scales.sharp_control_lambda * scales.w_f, scales.control),
            _stiffer_than(on_u, scales.w_u / scales.sharp_state_lambda, scales.state),
        )
        nu = -values.gradient.u * (active.u != 0)
        blocked = direction.dx if length < _BLOCKED else None
        return Trial(Iterate(x, x.p, nu, active, values, (on_f, on_u)), contraction, blocked)


def _stiffer_than(slacks: Slacks, curvature: float, nodes: Nodes) -> Array:
    """A bound counts as active where z / s outweighs the problem's own curvature."""
    lower, upper = slacks.z / slacks.s
    side = np.sign(upper - lower) * (np.maximum(lower, upper) > curvature * nodes.lumped)
    return side.astype(np.int8) + _pinned(nodes)

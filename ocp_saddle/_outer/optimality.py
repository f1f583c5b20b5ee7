"""The optimality residual, on which alone convergence is decided."""

from dataclasses import dataclass

import numpy as np

from .._algebra import Array, dot, times
from .._fields import Evaluation, Fields, Nodes
from .._linearisation import Linearisation
from .._scales import Scales

_EPSILON = float(np.finfo(float).eps)
_ROUNDING = 16 * _EPSILON  # of one assembled entry, relative to the sizes of its terms


@dataclass(frozen=True)
class Optimality:
    """A point within the bounds, with its residual."""

    x: Fields
    values: Evaluation
    parts: tuple[float, float, float]  # gradient, adjoint and state equation

    @property
    def residual(self) -> float:
        return float(np.max(self.parts))


def multiplier(nodes: Nodes, x: Array, gradient: Array) -> Array:
    """The part of the gradient that a bound holds back, as an assembled multiplier."""
    held = ((x >= nodes.upper) & (gradient < 0)) | ((x <= nodes.lower) & (gradient > 0))
    return np.where(held, -gradient, 0.0)


def measure_optimality(
    x: Fields,
    values: Evaluation,
    derivatives: Linearisation,
    scales: Scales,
    rtol: float,
    start: float,
) -> Optimality:
    """Each equation's defect, relative to the defect that would change the control by its own size.

    What rounding alone can cause counts as `rtol`, so that every tolerance can be met. `start` is
    the length of the first guess, for problems whose solution is zero.
    """
    control, state, gradient = scales.control, scales.state, values.gradient
    defects = (
        control.dual_norm(gradient.f + multiplier(control, x.f, gradient.f)),
        state.dual_norm(gradient.u + multiplier(state, x.u, gradient.u)),
        state.dual_norm(gradient.p),
    )
    sizes = _sizes(x, derivatives, scales)
    noise = _noise(x, values, derivatives, scales, start)
    f, u, p = (
        defect / (size + floor / rtol) if defect else 0.0
        for defect, size, floor in zip(defects, sizes, noise, strict=True)
    )
    return Optimality(x, values, (f, u, p))


def _sizes(x: Fields, derivatives: Linearisation, scales: Scales) -> tuple[float, float, float]:
    control, state = scales.control, scales.state
    f = x.f * control.free
    cost = times(derivatives.H_ff.model, f)
    through_state = (scales.least_cost - scales.cost) * control.norm(f)
    energy = abs(dot(control.comm, f, cost)) + through_state * control.norm(f)
    return (
        control.dual_norm(cost) + through_state,
        float(np.sqrt(energy * scales.w_u)),
        state.dual_norm(times(derivatives.B, f)),
    )


def _noise(
    x: Fields, values: Evaluation, derivatives: Linearisation, scales: Scales, start: float
) -> tuple[float, float, float]:
    """The rounding in each equation's own terms, plus a little of that in the other two."""
    control, state, K = scales.control, scales.state, derivatives.K_diagonal
    H_ff, H_uu = derivatives.H_ff.exact_diagonal, derivatives.H_uu.exact_diagonal
    coupling = scales.gain * scales.K_low
    terms = (
        control.dual_norm(np.abs(H_ff * x.f) + np.abs(values.objective_by_f))
        + coupling * state.norm(x.p),
        state.dual_norm(np.abs(K * x.p) + np.abs(H_uu * x.u) + np.abs(values.objective_by_u)),
        state.dual_norm(K * x.u) + coupling * control.norm(x.f),
    )
    size = (
        np.sqrt(scales.observation) * state.norm(x.u)
        + np.sqrt(scales.cost) * control.norm(x.f)
        + scales.gradient_norm(values.objective_by_f, values.objective_by_u)
        + 1e-6 * start
    )
    weights = (scales.least_cost or scales.w_f * _EPSILON, scales.w_u, scales.w_p)
    f, u, p = (
        float(_ROUNDING * own + 0.1 * _EPSILON * np.sqrt(weight) * size)
        for own, weight in zip(terms, weights, strict=True)
    )
    return f, u, p

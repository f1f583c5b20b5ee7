"""An estimate of the distance from the optimum. It steers the iteration, and never ends it."""

from dataclasses import dataclass

import numpy as np

from .._base.algebra import EPSILON, Array, dot, times
from .._base.fields import Evaluation, Fields, Nodes
from .._precondition.linearisation import Linearisation
from .._precondition.scales import Scales


@dataclass(frozen=True)
class Optimality:
    """A point within the bounds, with its residual."""

    x: Fields
    values: Evaluation
    residual: float


def multiplier(nodes: Nodes, x: Array, gradient: Array) -> Array:
    """The part of the gradient that a bound holds back, as an assembled multiplier."""
    held = ((x >= nodes.upper) & (gradient < 0)) | ((x <= nodes.lower) & (gradient > 0))
    return np.where(held, -gradient, 0.0)


def defects(control: Nodes, state: Nodes, x: Fields, gradient: Fields) -> Fields:
    """The gradient, less what the bounds hold back."""
    return Fields(
        gradient.f + multiplier(control, x.f, gradient.f),
        gradient.u + multiplier(state, x.u, gradient.u),
        gradient.p,
    )


def estimate_optimality(
    x: Fields, values: Evaluation, derivatives: Linearisation, scales: Scales, rtol: float
) -> Optimality:
    """Each equation's defect, relative to the defect that would change the control by its own size.

    What rounding alone can cause counts as `rtol`.
    """
    control, state = scales.control, scales.state
    terms = derivatives.rows.terms(x)
    terms = terms.plus(
        Fields(np.abs(values.objective_by_f), np.abs(values.objective_by_u), 0 * x.p)
    )
    parts = [
        nodes.dual_norm(defect) / (size + 2 * EPSILON * nodes.dual_norm(term) / rtol or 1e-300)
        for nodes, defect, size, term in zip(
            (control, state, state),
            defects(control, state, x, values.gradient),
            _sizes(x, derivatives, scales),
            terms,
            strict=True,
        )
    ]
    return Optimality(x, values, min(max(parts), 1 / EPSILON))


def _sizes(x: Fields, derivatives: Linearisation, scales: Scales) -> tuple[float, float, float]:
    control, state = scales.control, scales.state
    f = x.f * control.free
    cost = times(derivatives.H_ff.model, f)
    through_state = (scales.least_cost - scales.cost) * control.norm(f)
    energy = abs(dot(control.comm, f, cost)) + through_state * control.norm(f)
    return (
        control.dual_norm(cost) + through_state,
        float(np.sqrt(energy * scales.w_u)),
        scales.gain * scales.K_low * control.norm(f),
    )

"""An estimate of the distance from the optimum. It steers the iteration, and decides no verdict."""

import numpy as np

from .._base.algebra import EPSILON, dot
from .._base.fields import Evaluation, Fields
from .._problem.derivatives import Linearisation
from .._problem.scales import Scales
from .._verdict.sizes import ROUNDING


def estimate_error(
    x: Fields,
    defect: Fields,
    values: Evaluation,
    derivatives: Linearisation,
    scales: Scales,
    rtol: float,
) -> float:
    """Each equation's defect, relative to the defect that would change the control by its own size.

    What rounding alone can cause counts as `rtol`.
    """
    of_objective = Fields(np.abs(values.objective_by_f), np.abs(values.objective_by_u), 0 * x.p)
    equations = zip(
        (scales.control, scales.state, scales.state),
        defect,
        _sizes(x, derivatives, scales),
        derivatives.rows.terms(x).plus(of_objective),
        strict=True,
    )
    error = 0.0
    for nodes, part, size, terms in equations:
        if amount := nodes.dual_norm(part):
            allowed = size + ROUNDING * nodes.dual_norm(terms) / rtol
            error = max(error, amount / max(allowed, EPSILON * amount))
    return error


def _sizes(x: Fields, derivatives: Linearisation, scales: Scales) -> tuple[float, float, float]:
    control = scales.control
    f = x.f * control.free
    cost, length = derivatives.model_times(f, 0 * x.u)[0], control.norm(f)
    through_state = (scales.least_cost - scales.cost) * length
    energy = abs(dot(control.comm, f, cost)) + through_state * length
    return (
        control.dual_norm(cost) + through_state,
        float(np.sqrt(energy * scales.w_u)),
        scales.gain * scales.K_low * length,
    )

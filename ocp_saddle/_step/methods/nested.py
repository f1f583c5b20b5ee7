"""Conjugate gradients along the PDE, for Hessians that are too far from their convex model.

Each iteration solves the step's system with that model in the Hessian's place, which P_k does well.
"""

from ..._base.algebra import Array, dot
from ..._base.fields import Fields
from ..._pde.failures import CurvesDownwards
from ..._plan.routes import Budget
from ..._problem.derivatives import Linearisation
from .method import StepMethod

_MOST_ITERATIONS = 50  # more make the step more exact, at one solve of the model each
# The range of those solves' tolerance. Relative to the model's curvature, a curvature below the
# first cannot be told from their errors, and one below minus the second is negative beyond doubt.
_TIGHTEST, _LOOSEST = 1e-4, 1e-2


class Nested(StepMethod):
    """The system of `inner` holds the convex model of the `true` Hessian."""

    def __init__(self, inner: StepMethod, true: Linearisation) -> None:
        super().__init__(inner.system)
        self._inner, self._true, self.iterations = inner, true, inner.iterations

    def infeasibility(self, residual: Array) -> float:
        return self._inner.infeasibility(residual)

    def solve(self, loads: Fields, rtol: float, budget: Budget) -> Fields:
        blocks, true = self.system.blocks, self._true
        model, damping, loads = blocks.derivatives, blocks.damping, blocks.restrict(loads)

        def pair(a: Fields, b: Fields) -> float:
            return dot(true.state.comm, a.f, b.f) + dot(true.state.comm, a.u, b.u)

        def energy(of: Linearisation, x: Fields) -> float:
            return pair(x, Fields(*of.hessian_times(x.f, x.u), x.p).plus(damping.times(x)))

        model_rtol = min(max(rtol / 3, _TIGHTEST), _LOOSEST)
        x = first = self._inner.solve(loads, min(model_rtol, rtol), budget)
        size, direction, before = energy(model, x), x.scaled(0.0), 0.0
        for _ in range(_MOST_ITERATIONS):
            residual = loads.plus(true.full_change(x).plus(damping.times(x)), -1.0)
            z = self._inner.solve(residual._replace(p=0 * x.p), model_rtol, budget)
            # The adjoint takes up the part of the residual that is normal to the PDE.
            x, z = x._replace(p=x.p + z.p), z._replace(p=0 * z.p)
            if (remaining := energy(model, z)) <= max(rtol, model_rtol) ** 2 * size:
                break
            direction, before = z.plus(direction, remaining / before if before else 0.0), remaining
            curvature, modelled = energy(true, direction), energy(model, direction)
            if curvature < -_LOOSEST * modelled:
                x = x if pair(x, loads) >= pair(first, loads) else first
                # As far again along the direction, or the steps would crawl off a saddle point.
                length = min(remaining / -curvature, (abs(energy(model, x)) / modelled) ** 0.5)
                raise CurvesDownwards(x.plus(direction, length), direction)
            if curvature < _TIGHTEST * modelled:
                break
            x = x.plus(direction, remaining / curvature)
            size = max(size, energy(model, x))
        return x

"""The linear system of one step, with all that the ways to solve it share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .. import linalg
from .._base.algebra import Array, dot
from .._base.fields import Fields
from .._pde.on_arrays import applied
from .._plan.choose import BlockOrder, StepPlan
from .._plan.routes import Inverses, Route, Solver
from .blocks import StepBlocks
from .orders.condensed import Condensed, can_condense
from .orders.lifted import Lifted
from .orders.orders import Order, Replacements, StateLast
from .schur.approximations import SchurApproximations
from .schur.definite import Effort
from .schur.matching import LastMatch
from .schur.pair import Hierarchy

_LEAST_SHARE = 1e-7  # of a solution that each field counts as. More would hide a field's errors
_STURDY_CHEBYSHEV_ERROR = 1e-3  # beside a factorised operator, whose accuracy is worth matching
_ORDERS = {
    BlockOrder.ADJOINT_LAST: Order,
    BlockOrder.STATE_LAST: StateLast,
    BlockOrder.LIFTED: Lifted,
}
_EFFORTS = {
    Inverses.STEPS: Effort(factorise_operator=True),
    Inverses.LUMPED: Effort(factorise_schur=True),
    Inverses.STURDY: Effort(_STURDY_CHEBYSHEV_ERROR, factorise_operator=True),
    Inverses.UNSQUARED: Effort(
        _STURDY_CHEBYSHEV_ERROR, factorise_operator=True, factorise_schur=True
    ),
}


@dataclass(frozen=True)
class Context:
    """What the systems of one run share."""

    plan: StepPlan
    replacements: Replacements
    stop_requested: Callable[[], str | None]
    hierarchy: Hierarchy  # of the coupled cycle
    last_match: LastMatch = field(default_factory=LastMatch)


class StepSystem:
    """The scope of `blocks` owns the matrices and inverses that are made here."""

    def __init__(self, blocks: StepBlocks, route: Route, context: Context) -> None:
        self.blocks, self.route, self.context = blocks, route, context
        condenses = context.plan.may_condense and can_condense(blocks)
        self.order = (Condensed if condenses else _ORDERS[context.plan.order])(blocks)
        self._last_inverse: linalg.Inverse | None = None

    @property
    def _effort(self) -> Effort:
        if self.route.solver is Solver.DIRECT:
            return Effort(factorise_operator=True)
        return _EFFORTS.get(self.route.inverses, Effort())

    def inverses(self) -> list[linalg.Inverse]:
        """Of the Schur complements, in the system's order."""
        context = self.context
        inverses = self.order.inverses(self._effort, context.replacements, context.last_match)
        self._last_inverse = None if self.order.state_last else inverses[-1]
        return inverses

    def infeasibility(self, residual: Array) -> float:
        """r . S^-1 r: about the least energy of a step that removes the PDE's residual r."""
        blocks = self.order.blocks
        if self._last_inverse is None:
            schur = SchurApproximations(blocks, False, self._effort, LastMatch())
            self._last_inverse = blocks.scope.own(schur.last_inverse())
            self._last_inverse.set_up("adjoint_")
        image = applied(self._last_inverse, residual, blocks.K)
        return abs(dot(blocks.derivatives.state.comm, residual, image))

    @cached_property
    def units(self) -> Array:
        """Factors that bring all rows, and all unknowns, to one size."""
        scales = self.blocks.scales
        M_f, M_u = scales.control.lumped, scales.state.lumped
        gram = self.order.pack(Fields(scales.w_f * M_f, scales.w_u * M_u, scales.w_p * M_u))
        return np.where(gram > 0, gram, 1.0) ** -0.5

    def backward_error(self, defect: Array, solution: Array, rhs: Array) -> float:
        """The defect, row by row, over the sum of that row's terms."""
        order, rows, s = self.order, self.blocks.derivatives.rows, self.blocks.scales
        x = Fields(*map(np.abs, order.unpack(solution)))
        # A field that is zero in the solution holds nothing but the errors of the other fields.
        weights = (s.w_f * s.control.volume, s.w_u * s.state.volume, s.w_p * s.state.volume)
        least = _LEAST_SHARE * s.norm(x)
        for part, weight in zip(x, weights, strict=True):
            part += least / np.sqrt(weight)
        terms = rows.terms(x)
        x = self.blocks.damping.times(x)
        for part, load, damped in zip(terms, order.unpack_loads(rhs), x, strict=True):
            part += np.abs(load) + np.abs(damped)  # in place, as a solve's memory peaks here
        return max(rows.errors(order.unpack_loads(defect), terms))

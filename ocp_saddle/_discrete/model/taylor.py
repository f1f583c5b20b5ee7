"""Evaluates a linear-quadratic problem by its Taylor series: exact, and cheaper than assembly."""

from dataclasses import dataclass

from ..._base.algebra import dot, times
from ..._base.fields import Evaluation, Fields
from ..._problem.derivatives import Linearisation

# The series is given up once its objective falls below this share of that at its centre, or the
# square of a field does. Less saves assemblies, and loses more digits to cancellation.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Series:
    centre: Fields
    known: Evaluation  # at the centre

    def at(self, point: Fields, derivatives: Linearisation) -> Evaluation | None:
        """With gradients at fixed nodes too. None if the point needs a centre of its own."""
        known, comm = self.known, derivatives.state.comm
        for nodes, now, then in zip(
            (derivatives.control, derivatives.state), point[:2], self.centre[:2], strict=True
        ):
            if (nodes.by_field(now**2) < _CANCELLED * nodes.by_field(then**2)).any():
                return None
        df, du = point.f - self.centre.f, point.u - self.centre.u
        change = derivatives.gradient_change(df, du)
        by_f, by_u = known.objective_by_f + change.f, known.objective_by_u + change.u
        objective = known.objective + 0.5 * (
            dot(comm, known.objective_by_f + by_f, df) + dot(comm, known.objective_by_u + by_u, du)
        )
        if abs(objective) < _CANCELLED * abs(known.objective):
            return None
        gradient = Fields(
            by_f + times(derivatives.B, point.p, transpose=True),
            by_u + times(derivatives.K, point.p, transpose=True),
            known.gradient.p + change.p,
        )
        return Evaluation(objective, gradient, by_f, by_u)

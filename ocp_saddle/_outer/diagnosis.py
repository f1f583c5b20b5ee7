"""Recognises iterates that run away, and says why."""

from typing import NamedTuple

from .._errors import ConvergenceError, InfeasibleError, UnboundedError
from .._fields import Fields
from .._scales import Scales, typical_size
from .iterate import Iterate

_RUNAWAY = 1e9  # in units of the data; no solution within reach of double precision is as large


class Verdict(NamedTuple):
    error: type[ConvergenceError]
    reason: str


class Diagnosis:
    """The homotopy sends the adjoint of an infeasible problem to infinity, like r / lambda, and
    the state and control of an unbounded one."""

    def __init__(self, start: Iterate, scales: Scales) -> None:
        self._scales, self._objective = scales, start.values.objective
        x, values = start.x, start.values
        self._size = (
            scales.dual_norm(values.gradient)
            + scales.gradient_norm(values.objective_by_f, values.objective_by_u)
            + scales.w_f**0.5 * typical_size(scales.control, x.f)
            + scales.w_u**0.5 * typical_size(scales.state, x.u)
        )

    def of(self, iterate: Iterate, lam: float, blocked: Fields | None) -> Verdict | None:
        """`blocked` is a step that the barrier could not take. Its adjoint counts as reached."""
        primal, dual = self._scales.primal_norm(iterate.x), self._scales.adjoint_norm(iterate.x)
        if blocked is not None:
            dual = max(dual, self._scales.adjoint_norm(blocked))
        if primal > _RUNAWAY * self._size and iterate.values.objective < self._objective:
            return Verdict(
                UnboundedError,
                "the problem is unbounded, as the objective falls without limit; check its signs, "
                "or add a cost or bounds",
            )
        if dual > _RUNAWAY * max(self._size, primal):
            return Verdict(
                InfeasibleError,
                "the problem is infeasible, as the multipliers grow without limit; no control was "
                "found that solves the PDE within the bounds",
            )
        if lam > 1e14:
            return Verdict(ConvergenceError, "no step is accepted, however short")
        return None

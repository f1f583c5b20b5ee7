"""A point that a method puts up for the verdict, and the solves that it lends to measure it."""

from dataclasses import dataclass
from typing import Protocol

from .._base.algebra import Array
from .._base.fields import ActiveSet, Evaluation, Fields
from .._problem.derivatives import Linearisation


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """`x` is within its bounds, and has the `values` and `derivatives`."""

    x: Fields
    values: Evaluation
    derivatives: Linearisation
    multipliers: Fields
    residual: float  # an estimate, until it has been measured
    is_fresh: bool = False  # the values are those of `evaluate_afresh`


class Corrector(Protocol):
    """Linear solves at one candidate. They may raise InnerFailure."""

    def correction(self, defect: Fields, held: ActiveSet, rtol: float) -> Fields:
        """The undamped Newton step that removes `defect`, with the `held` nodes standing still."""

    def state_change(self, x: Fields, defect: Array) -> Array:
        """About what removes this defect of the PDE, at the control of x."""

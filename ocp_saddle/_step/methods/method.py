"""What `StepSolver` asks of a way to solve a step."""

from abc import ABC, abstractmethod

import numpy as np

from ..._base.algebra import Array, Scope
from ..._base.fields import Fields
from ..._plan.routes import Budget
from ..system import StepSystem

# MINRES compares b . P^-1 b with absolute thresholds, so b is brought to this size in any units.
_LOAD_SIZE = 1e3
# A solve is believed once its backward error is below this times the root of its tolerance. Less
# would cost iterations in sound solves, whose true residual lags behind the preconditioned one.
_LAG = 3.0
WORST_BELIEVED = 0.3  # a backward error, however loose the tolerance: junk has about one


def believed_error(rtol: float, worst: float = WORST_BELIEVED) -> float:
    """The backward error that bears out a solve to this tolerance."""
    return min(_LAG * float(np.sqrt(rtol)), worst)


class StepMethod(Scope, ABC):
    """A method is set up for one system, and then solves for any number of loads."""

    def __init__(self, system: StepSystem) -> None:
        super().__init__()
        self.system = system
        self.iterations: list[int] = []  # of each Krylov solve so far, failed ones included

    @abstractmethod
    def solve(self, loads: Fields, rtol: float, budget: Budget) -> Fields:
        """Solve to the relative tolerance, or raise InnerFailure or CurvesDownwards."""

    def infeasibility(self, residual: Array) -> float:
        """r . S^-1 r, with the last Schur complement S."""
        return self.system.infeasibility(residual)


class WholeSystemMethod(StepMethod):
    """A method on one vector that holds all unknowns, in the system's block order."""

    def solve(self, loads: Fields, rtol: float, budget: Budget) -> Fields:
        order = self.system.order
        loads = order.blocks.restrict(loads)
        if (size := order.blocks.scales.dual_norm(loads) / _LOAD_SIZE) == 0:
            return loads
        self.iterations.append(0)
        solution = self._solve(order.pack(loads) / size, rtol, budget)
        return order.completed(order.unpack(size * solution), loads, rtol)

    @abstractmethod
    def _solve(self, rhs: Array, rtol: float, budget: Budget) -> Array:
        """The iterations are counted in the last entry of `iterations`."""

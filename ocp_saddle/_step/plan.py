"""When a factorisation of the lumped last Schur complement costs less than multigrid.

No diagonal N makes up for a jump in W, as at the edge of an active state bound, and multigrid
itself suffers on stretched cells. Only counts and sizes decide, so runs are repeatable.
"""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import EPSILON
from .._plan.limits import factorises_system
from .._problem.derivatives import Linearisation

_PER_DIGIT = 3.0  # iterations that MINRES needs with the factors, each at about the same price
_LEAST_PRICE = 10.0  # in iterations. Less would factorise after one solve that is slow by chance
# State nodes, by dimension. Beyond these, the factors take more memory than all the rest.
_MOST_NODES = {1: 10**8, 2: 400_000, 3: 20_000}
_RUNNING = 3.0  # prices that one solve may waste. Less cuts off more solves near their end


def factorisation_price(derivatives: Linearisation) -> float:
    """In MINRES iterations, beyond multigrid's set-up. Infinite where factors would not help."""
    state = derivatives.state
    # Otherwise it is the model of the Hessian that costs the iterations.
    to_blame = derivatives.evidently_convex or state.bounded or state.anatomy is not None
    if not to_blame or state.count / state.steps > _MOST_NODES[state.dimension]:
        return np.inf
    if state.steps > 1:  # only the operator of one step is factorised, and many steps share that
        return np.inf if factorises_system(state) else _LEAST_PRICE
    # An iteration takes n operations, and a factorisation n^(3/2) in 2D and n^2 in 3D.
    price = {1: 0.0, 2: np.sqrt(state.count) / 10, 3: state.count / 40}[state.dimension]
    return float(max(price, _LEAST_PRICE))


def iterations_with_factors(rtol: float) -> float:
    rtol = PETSc.Options().getReal("ksp_rtol", rtol)
    return float(_PER_DIGIT * np.clip(-np.log10(max(rtol, EPSILON)), 1.0, None))


def patience_before_factors(price: float, rtol: float) -> float:
    return iterations_with_factors(rtol) + _RUNNING * price

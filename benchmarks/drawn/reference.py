"""Ipopt with exact Hessians, on the problem in pure numbers."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ipyopt
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .discrete import Discrete, NoStateError
from .problems import Drawn

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",
    "tol": 1e-9,
    "acceptable_tol": 1e-5,
    "acceptable_compl_inf_tol": 1e-8,
    "acceptable_iter": 5,
    "mumps_pivtol": 1e-3,
    "max_iter": 500,
    "max_soc": 0,  # these corrections let the filter accept far worse points
}
# So small a barrier keeps Ipopt in the valley where it starts.
NEARBY = {"mu_init": 1e-8, "bound_push": 1e-10, "bound_frac": 1e-10}
SOLVED = (0, 1, 3)  # to the tolerance; to the acceptable one; until steps were below rounding


@dataclass
class Outcome:
    x: np.ndarray
    objective: float
    solved: bool
    iterations: int


class NoReferenceError(Exception):
    """Ipopt did not solve the problem."""


def optimum(drawn: Drawn) -> Outcome:
    """From the first control, or else from a feasible point."""
    discrete, starts = drawn.discrete, [drawn.feasible]
    with suppress(NoStateError):
        controls = slice(discrete.states, None)
        guess = drawn.feasible.copy()
        guess[controls] = np.clip(drawn.guess, *discrete.bounds())[controls]
        starts.insert(0, discrete.with_solved_state(guess))
    for start in starts:
        size = abs(discrete.objective(drawn.feasible))
        outcome = minimise(discrete, start, drawn.origin, drawn.unit, size)
        iterations = outcome.iterations
        if not outcome.solved or abs(outcome.objective) < size / 10:
            outcome = improve(drawn, outcome.x)  # now that the size of the optimum is known
            outcome.iterations += iterations
        if outcome.solved:
            return outcome
    raise NoReferenceError


def improve(drawn: Drawn, x: np.ndarray) -> Outcome:
    size = abs(drawn.discrete.objective(x))
    return minimise(drawn.discrete, x, drawn.origin, drawn.unit, size, **NEARBY)


def minimise(
    discrete: Discrete,
    start: np.ndarray,
    origin: np.ndarray,
    unit: np.ndarray,
    size: float,
    **options: Any,
) -> Outcome:
    """The unknowns are (x - origin) / unit. `size` is that of the objective."""
    n, rows = discrete.states, len(discrete.free)
    start = start.copy()
    start[:n] = np.where(np.isnan(discrete.prescribed), start[:n], discrete.prescribed)
    A, H = discrete.jacobian(start), discrete.hessian(start, 1.0, np.zeros(rows))
    weight = rows / size  # so that the barrier's share of the objective is about mu
    row_weight = row_weights(A @ sparse.diags(unit), discrete.free)

    # Ipopt removes what has equal bounds: Dirichlet nodes, and controls that no form touches.
    moves = np.append(np.isnan(discrete.prescribed), H.diagonal()[n:] != 0)
    moves[A.col[(A.col >= n) & (A.data != 0)]] = True
    lower, upper = (
        np.clip((np.where(moves, bound, start) - origin) / unit, -1e20, 1e20)
        for bound in discrete.bounds()
    )
    iterations = 0

    def at(y: np.ndarray) -> np.ndarray:
        return origin + unit * y

    def count(_: int, iteration: int, *rest: Any) -> bool:
        nonlocal iterations
        iterations = iteration
        return True

    def hessian(y: np.ndarray, multipliers: np.ndarray, factor: float, out: np.ndarray) -> Any:
        values = discrete.hessian(at(y), factor * weight, multipliers * row_weight).data
        return np.multiply(values, unit[H.row] * unit[H.col], out=out)

    solver = ipyopt.Problem(
        len(start),
        lower,
        upper,
        rows,
        np.zeros(rows),
        np.zeros(rows),
        (A.row, A.col),
        (H.row, H.col),
        lambda y: weight * discrete.objective(at(y)),
        lambda y, out: np.multiply(discrete.gradient(at(y)), weight * unit, out=out),
        lambda y, out: np.multiply(discrete.residual(at(y)), row_weight, out=out),
        lambda y, out: np.multiply(
            discrete.jacobian(at(y)).data, row_weight[A.row] * unit[A.col], out=out
        ),
        hessian,
        intermediate_callback=count,
        ipopt_options=OPTIONS | options,
    )
    y, _, status = solver.solve((start - origin) / unit)
    objective = discrete.objective(at(y))
    # A scaled residual can hide a smooth error, so see what the control really achieves.
    try:
        achieved = discrete.objective(discrete.with_solved_state(at(y)))
    except NoStateError:
        achieved = np.inf
    solved = status in SOLVED and abs(achieved - objective) <= 2e-7 * abs(objective)
    return Outcome(at(y), objective, solved, iterations)


def row_weights(A: sparse.spmatrix, free: np.ndarray) -> np.ndarray:
    """Rows of equal size, raised by the root of what the inverse makes of a smooth residual.

    With less, Ipopt stops with a wrong state. With more, rounding keeps it from its tolerance.
    """
    weights = 1 / abs(A).max(axis=1).toarray().ravel()
    K = sparse.csc_matrix(sparse.diags(weights) @ A)[:, free]
    return weights * np.sqrt(np.abs(spsolve(K, np.ones(len(free)))).max())

"""Judges an answer that the solver called converged."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .assembly import NoStateError
from .case import TOLERANCE, Case
from .reference import improve

RIGHT, WITHIN_GAP, WRONG = "right", "within its gap", "WRONG"
GAP = 1e-2  # the default of `solve(acceptable=)`
LAYOUT_EXCESS = 3e-2  # how far a non-convex layout that ends on its gap may be above Ipopt's


def judge(case: Case, result: Any, reference: float) -> tuple[str, str]:
    """The verdict, and its reason."""
    x = case.point(result)
    if flaw := case.infeasibility(x) or case.misreport(x, result):
        return WRONG, flaw
    objective = case.objective(x)
    excess = (objective - reference) / case.size(reference)
    agrees = abs(excess) <= TOLERANCE
    if agrees and not case.has_unique_values:
        return RIGHT, ""
    comparison = f"J = {objective:.9e}, Ipopt's {reference:.9e} ({excess:+.1e})"
    may_end_on_gap = case.is_layout and getattr(result, "status", None) == "acceptable"
    if case.is_convex:
        return WRONG, comparison

    better = improve(case, x)
    gain = (objective - better.objective) / case.size(objective)
    if gain > TOLERANCE and not case.infeasibility(better.x):
        comparison += f"; from our answer Ipopt gains {gain:.1e}"
        if not may_end_on_gap:
            return WRONG, comparison
        gap = relative_gap(case, x)
        holds = gap <= 1.01 * GAP and min(excess, gain) <= LAYOUT_EXCESS
        return WITHIN_GAP if holds else WRONG, f"{comparison}; the gap is {gap:.1e}"
    if not better.solved:
        return RIGHT, f"{comparison}; from our answer Ipopt fails, without improving it"
    if flaw := case.difference(x, better.x):
        return WRONG, flaw
    return RIGHT, "" if agrees else f"another local minimum: {comparison}"


def relative_gap(case: Case, x: np.ndarray) -> float:
    """The gap, over the smaller of |J| and J's fall from a feasible first guess."""
    objective = case.objective(x)
    scale = abs(objective)
    with suppress(NoStateError):
        first = case.first_point()
        if not case.infeasibility(first):
            scale = min(scale, case.objective(first) - objective)
    return gap(case, x) / scale if scale > 0 else np.inf


def gap(case: Case, x: np.ndarray) -> float:
    """The most that a change within the bounds and the linearised rows gains, to first order."""
    program = case.scaled(x, case.size(case.objective(x)))
    y, (lower, upper) = program.start, program.row_bounds
    A, values, equal = program.jacobian(y), program.rows(y), lower == upper
    room = np.append(upper - values, values - lower).clip(0)
    limited = np.isfinite(room) & ~np.tile(equal, 2)
    best = linprog(
        program.gradient(y),
        sparse.vstack([A, -A], format="csr")[limited],
        room[limited],
        A[equal],
        np.zeros(equal.sum()),
        np.transpose([(program.bounds[0] - y).clip(max=0), (program.bounds[1] - y).clip(0)]),
    )
    return -best.fun / program.weight if best.success else np.inf

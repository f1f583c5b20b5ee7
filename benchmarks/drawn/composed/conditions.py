"""Whether a point is feasible and meets the first-order conditions. Ipopt is not needed."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import splu

from ..assembly import NoStateError
from ..case import TOLERANCE
from .problems import Drawn


def sizes(drawn: Drawn, x: np.ndarray) -> np.ndarray:
    """Each field has its own. Controls are of size one."""
    size = np.ones(len(x))
    for part in drawn.sketch.fields:
        places = drawn.program.index[part.name][1:]
        size[places] = max(np.abs(point[places]).max() for point in (x, drawn.feasible))
    return size


def constraint_sizes(drawn: Drawn, x: np.ndarray) -> np.ndarray:
    """What each could change by, if every unknown changed by its size."""
    count = len(drawn.sketch.limits)
    return np.array(
        [np.abs(drawn.program.gradient(x, k + 1)) @ sizes(drawn, x) for k in range(count)]
    )


def misreport(drawn: Drawn, x: np.ndarray, result: Any) -> str:
    """Whether the result's numbers are those of its point x."""
    sketch, program = drawn.sketch, drawn.program
    reported, objective = result.objective / sketch.worth, program.objective(x)
    if not abs(reported - objective) <= TOLERANCE * abs(objective):
        return f"reports J = {reported:.9e} at a point where it is {objective:.9e}"
    values, scales = program.constraints(x), constraint_sizes(drawn, x)
    for k, limit in enumerate(sketch.limits):
        reported = result.constraint_values[k] / limit.unit
        if not abs(reported - values[k]) <= TOLERANCE * scales[k]:
            return f"reports {reported:.9e} for constraint {k}, which is {values[k]:.9e}"
    return ""


def infeasibility(drawn: Drawn, x: np.ndarray) -> str:
    """The PDE's defect is measured as a change of the state, which no scaling of rows can hide."""
    program, size = drawn.program, sizes(drawn, x)
    lower, upper = program.bounds()
    excess = (np.maximum(lower - x, x - upper) / size).max()
    if not excess <= TOLERANCE:
        return f"a bound is broken by {excess:.1e}"
    values, scales = program.constraints(x), constraint_sizes(drawn, x)
    for k, limit in enumerate(drawn.sketch.limits):
        excess = max(limit.lower - values[k], values[k] - limit.upper) / scales[k]
        if not excess <= TOLERANCE:
            return f"constraint {k} is broken by {excess:.1e}"
    try:
        error = (np.abs(program.with_solved_state(x) - x) / size).max()
    except NoStateError:
        return "the PDE has no solution near the state"
    return "" if error <= TOLERANCE else f"the state is {error:.1e} from solving the PDE"


def stationarity(drawn: Drawn, x: np.ndarray) -> tuple[float, np.ndarray]:
    """The share of the reduced gradient that no multipliers of the right signs can cancel.

    Also gives the constraints' multipliers, which are positive at an upper bound.
    """
    program, limits = drawn.program, drawn.sketch.limits
    n, free = program.states, np.flatnonzero(program.moves)[program.states :]
    A = sparse.csc_matrix(program.jacobian(x))
    tangents = np.zeros((len(x), len(free)))
    tangents[:n] = -splu(A[:, :n]).solve(A[:, free].toarray())
    tangents[free, np.arange(len(free))] = 1.0
    gradient = program.gradient(x, 0) + program.sparsity * np.sign(x)
    scale = (np.abs(gradient) @ np.abs(tangents)).max()

    # Each bound, constraint and zero of an L1 norm gives a normal, and a range for its multiplier.
    values = np.append(x, program.constraints(x))
    near = 1e-7 * np.append(sizes(drawn, x), constraint_sizes(drawn, x))
    lower, upper = program.bounds()
    lower, upper = (
        np.append(lower, [c.lower for c in limits]),
        np.append(upper, [c.upper for c in limits]),
    )
    kink = np.append(program.sparsity * (x == 0), np.zeros(len(limits))) / scale
    least = np.where(values <= lower + near, -np.inf, -kink)
    most = np.where(values >= upper - near, np.inf, kink)
    rows = [program.gradient(x, k + 1) @ tangents for k in range(len(limits))]
    held, normals = least < most, np.vstack([tangents, *rows])
    multipliers, reduced = np.zeros(len(values)), gradient @ tangents / scale
    if held.any():
        fit = lsq_linear(normals[held].T, -reduced, (least[held], most[held]), "bvls", tol=1e-14)
        multipliers[held] = fit.x
    return np.abs(reduced + multipliers @ normals).max(), scale * multipliers[len(x) :]

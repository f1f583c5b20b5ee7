"""Solves a step's quadratic model by primal-dual active sets, if these settle quickly."""

import numpy as np

from ..._base.algebra import Array, dot, ratio, summed, total
from ..._problem.conjugate import Solution, Tolerance
from ..._problem.held import sides_held
from .subproblem import Move, Subproblem

# Rounds go on while each at least halves the changes of the one before last. A set that moves more
# slowly, as under an H1 cost, needs rounds in proportion to the mesh.
_MOST_ROUNDS = 15
_STAGE = 1e-2  # by which a solve gains before the set is checked. Less solves wrong sets further
_MET = 1e-9  # of its terms: the defect up to which a constraint that is held counts as met


def by_active_sets(model: Subproblem, sides: Array, y: Array, tolerance: Tolerance) -> Move:
    """From the guess `sides`. Unless it settles, the move is the first and is not `on_bounds`."""
    d, counts, first = np.zeros(len(model.control.free)), [np.inf] * 2, None
    bounded = total(model.comm, np.isfinite(model.lower) | np.isfinite(model.upper)) > 0
    stages = _STAGE ** np.arange(1, np.log(tolerance.rtol) / np.log(_STAGE) if bounded else 0)
    tolerances = [*(tolerance._replace(rtol=rtol) for rtol in stages), tolerance]
    sides = np.where(model.movable & (model.lower == model.upper), 1, sides)
    for _ in range(_MOST_ROUNDS):
        bounds = np.where(sides > 0, model.upper, np.where(sides < 0, model.lower, 0.0))
        (held, on_constraints), (at_bounds, targets) = model.split(sides), model.split(bounds)
        solution = model.start(np.where(held, at_bounds, d), y * (on_constraints != 0))
        system = model.system_on(sides)
        for asked in tolerances:
            solution = system.solve(-model.slope.gradient, targets, solution, asked)
            after, is_settled = _next_sides(model, solution, sides, bounds, asked)
            if not is_settled:
                break
        else:
            return Move(solution, np.where(sides != 0, sides, after), True)
        first = first or Move(solution, sides, False)
        counts.append(total(model.comm, after != sides))
        if not counts[-1] or counts[-1] > counts[-3] / 2:
            break
        d, y, sides = solution.d, solution.y, after
    assert first is not None
    return first


def _next_sides(
    model: Subproblem, solution: Solution, sides: Array, bounds: Array, tolerance: Tolerance
) -> tuple[Array, bool]:
    """And whether to change them would gain less than the error of the solve."""
    comm, size, slope = model.comm, len(solution.d), model.slope
    reached = model.joined(solution.d, model.changes(solution.d))
    at, gradient = np.where(sides != 0, bounds, reached), model.gradient(solution)
    after = sides_held(at, model.lower, model.upper, gradient, model.control) * model.movable
    beyond = np.clip(at, model.lower, model.upper) - at
    pulled = gradient * ((after == 0) & (sides != 0))
    diagonal = model.hessian.diagonal
    error = dot(comm, beyond[:size] ** 2, diagonal)
    error += total(comm, ratio(pulled[:size] ** 2, diagonal))
    allowed = max(tolerance.rtol**2 * model.energy(solution), tolerance.negligible)
    if error > allowed:
        return after, False
    missed = np.abs(model.split(at + beyond - reached)[1])
    missed += np.abs(model.changes(beyond[:size])) * (model.split(sides)[1] != 0)
    step_terms = summed(comm, np.abs(slope.rows) @ np.abs(solution.d))
    met = missed <= _MET * slope.constraint_terms + max(tolerance.rtol**2, _MET) * step_terms
    price = np.abs(model.split(pulled)[1]) @ slope.constraint_terms
    return after, bool(met.all() and price <= allowed)

"""A case's optimum by Ipopt, and a file that keeps optima while their problems stay the same."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from . import ipopt
from .assembly import NoStateError
from .case import Case


@dataclass
class Outcome:
    x: np.ndarray
    objective: float
    solved: bool


class NoReferenceError(Exception):
    """Ipopt did not solve the problem."""


def optimum(case: Case) -> Outcome:
    """From the first control, or else from a feasible point. A fit starts near its true values."""
    starts = [case.feasible]
    with suppress(NoStateError):
        starts.insert(int(case.has_unique_values), case.first_point())
    size = case.size(case.objective(case.feasible))
    for start in starts:
        outcome = minimise(case, start, size, nearby=False)
        if not outcome.solved or case.size(outcome.objective) < size / 10:
            outcome = improve(case, outcome.x)  # now that the size of the optimum is known
        if outcome.solved:
            return outcome
    raise NoReferenceError


def improve(case: Case, x: np.ndarray) -> Outcome:
    """The minimum of the valley in which x lies."""
    return minimise(case, x, case.size(case.objective(x)), nearby=True)


def minimise(case: Case, start: np.ndarray, size: float, nearby: bool) -> Outcome:
    program = case.scaled(start, size)
    y, solved = ipopt.solve(program, nearby)
    x = program.point(y)
    objective = case.objective(x)
    # A scaled residual can hide a smooth error, so see what the control really achieves.
    try:
        achieved = case.objective(case.with_solved_state(x))
    except NoStateError:
        achieved = np.inf
    return Outcome(x, objective, solved and abs(achieved - objective) <= 2e-7 * abs(objective))


def optimal_objective(case: Case, seed: int, cache: Path | None) -> float:
    key = f"{dolfinx.__version__}/{seed}"  # releases differ in their quadrature rules
    entry, mark = load(cache).get(key), case.fingerprint()
    if entry is None or not np.allclose(entry["fingerprint"], mark, rtol=1e-7, atol=0):
        entry = {"objective": optimum(case).objective, "fingerprint": mark}
        if cache is not None:
            draft = cache.with_name(f"{cache.name}.{os.getpid()}")
            draft.write_text(json.dumps(load(cache) | {key: entry}))
            draft.replace(cache)
    return float(entry["objective"])


def load(cache: Path | None) -> dict[str, Any]:
    return json.loads(cache.read_text()) if cache is not None and cache.exists() else {}

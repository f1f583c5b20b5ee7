"""Ipopt with exact Hessians."""

from typing import Any

import ipyopt
import numpy as np

from .case import Scaled

INFINITY = 1e20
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


def solve(program: Scaled, nearby: bool) -> tuple[np.ndarray, bool]:
    """The last y, and whether Ipopt calls that a solution."""
    A, H = program.patterns()

    def put(out: np.ndarray, values: Any) -> np.ndarray:
        out[:] = np.ravel(values)
        return out

    def pick(out: np.ndarray, matrix: Any, pattern: Any) -> np.ndarray:
        return put(out, matrix[pattern]) if len(out) else out

    solver = ipyopt.Problem(
        len(program.start),
        *np.clip(program.bounds, -INFINITY, INFINITY),
        len(program.row_bounds[0]),
        *np.clip(program.row_bounds, -INFINITY, INFINITY),
        A,
        H,
        program.objective,
        lambda y, out: put(out, program.gradient(y)),
        lambda y, out: put(out, program.rows(y)),
        lambda y, out: pick(out, program.jacobian(y), A),
        lambda y, multipliers, factor, out: pick(out, program.hessian(y, multipliers, factor), H),
        ipopt_options=OPTIONS | (NEARBY if nearby else {}),
    )
    y, _, status = solver.solve(program.start.copy())
    return y, status in SOLVED

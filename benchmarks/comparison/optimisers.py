"""Clarabel and Ipopt. Each is stopped as soon as it has the reference objective."""

import ctypes
import ctypes.util
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..measuring import Figures, Stopwatch
from . import plates
from .problems import Task
from .program import NonlinearPde, Program

ACCURACY = 1e-7
# With a pressure, Ipopt's MUMPS fails to allocate its default workspace, and its own ordering is
# over ten times as slow as PORD's. On a scalar field PORD gains nothing.
_IPOPT_FOR_FLOWS = {"mumps_mem_percent": 100, "mumps_pivot_order": 4}


def clarabel(task: Task, reference: float, limit: float) -> Figures:
    import clarabel

    problem = Task(*task).finest_problem()
    with Stopwatch(limit) as watch:
        program = Program.assemble(problem)
        weight, capped = program.weight, np.isfinite(program.upper)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.direct_solve_method = "faer"  # supernodal, unlike QDLDL
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        solver = clarabel.DefaultSolver(
            sparse.triu(weight * program.P, format="csc"),
            weight * program.q,
            sparse.vstack([program.A, sparse.eye(len(capped), format="csr")[capped]], format="csc"),
            np.concatenate([program.b, program.upper[capped]]),
            [clarabel.ZeroConeT(len(program.b)), clarabel.NonnegativeConeT(int(capped.sum()))],
            settings,
        )
        solver.set_termination_callback(
            lambda info: has_reached(info.cost_primal / weight + program.constant, reference)
        )
        x = np.array(solver.solve().x)
    return {"seconds": watch.seconds, "objective": program.objective(x)}


def ipopt(task: Task, reference: float, limit: float) -> Figures:
    _prefer_openblas()
    import ipyopt  # before PETSc is loaded, whose MUMPS would take the place of Ipopt's

    from ocp_saddle._discrete.model.model import Model

    task = Task(*task)
    problem, is_linear = task.finest_problem(), task.shape != "plate" or task.seed < plates.LINEAR
    with ExitStack() as stack, Stopwatch(limit) as watch:
        program = Program.assemble(problem)
        A, H, weight = program.A.tocoo(), sparse.tril(program.P).tocoo(), program.weight
        rows, jacobian, hessian = program.A.dot, lambda _: A.data, lambda *_: H.data
        if not is_linear:
            with watch.paused():  # `assemble` has paid for a model already
                pde = NonlinearPde(stack.enter_context(Model(problem.runner.statement)), program)
            # The Hessian's assembly makes K too, so Ipopt pays for one assembly and not for two.
            jacobian = watch.leaving_out(lambda x: np.ravel(pde.jacobian(x)[A.row, A.col]))
            rows, hessian = pde.rows, lambda x, p: np.ravel(pde.hessian(x, p)[H.row, H.col])
        solver = ipyopt.Problem(
            len(program.q),
            np.maximum(program.lower, -1e20),
            np.minimum(program.upper, 1e20),
            len(program.b),
            program.b,
            program.b,
            (A.row, A.col),
            (H.row, H.col),
            lambda x: weight * program.objective(x),
            lambda x, out: _fill(out, weight * (program.P @ x + program.q)),
            lambda x, out: _fill(out, rows(x)),
            lambda x, out: _fill(out, jacobian(x)),
            lambda x, y, factor, out: _fill(
                out, factor * weight * hessian(x, y / (factor * weight or 1.0))
            ),
            intermediate_callback=lambda _, __, value, *rest: (
                not has_reached(value / weight, reference)
            ),
            ipopt_options={
                "print_level": 0,
                "sb": "yes",
                "tol": 1e-14,
                "bound_relax_factor": 0.0,
                "mehrotra_algorithm": "yes",
                "hessian_constant": "yes" if is_linear else "no",
                "jac_c_constant": "yes" if is_linear else "no",
                **(_IPOPT_FOR_FLOWS if task.shape.startswith("stokes") else {}),
            },
        )
        x = solver.solve(np.zeros(len(program.q)))[0]
    return {"seconds": watch.seconds, "objective": program.objective(x)}


def has_reached(objective: float, reference: float) -> bool:
    return abs(objective - reference) <= ACCURACY * abs(reference)


def _fill(out: np.ndarray, values: np.ndarray) -> Any:
    out[:] = values
    return out


def _prefer_openblas() -> None:
    """ipyopt's wheel brings the reference BLAS. Symbols that are loaded first take its place."""
    if (name := ctypes.util.find_library("openblas")) is None:
        print(f"{Path(__file__).name}: no OpenBLAS found, so Ipopt is slowed", file=sys.stderr)
    else:
        ctypes.CDLL(name, mode=ctypes.RTLD_GLOBAL)

"""Ways to solve a problem without bounds by MUMPS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from ..measuring import Figures, Stopwatch
from .optimisers import has_reached
from .problems import Task
from .program import Program


@contextmanager
def _factorised(matrix: sparse.spmatrix, kind: str) -> Iterator[Callable[..., np.ndarray]]:
    """`kind` is "definite" or "indefinite" for L D L^T, or "general" for LU."""
    from petsc4py import PETSc

    from ocp_saddle import linalg
    from ocp_saddle._base.algebra import Scope, as_vec
    from ocp_saddle.linalg._options import options

    csr = matrix.tocsr()
    csr.sort_indices()
    with Scope() as scope:
        A = scope.own(PETSc.Mat().createAIJ(csr.shape, csr=(csr.indptr, csr.indices, csr.data)))
        A.setOption(PETSc.Mat.Option.SPD, kind == "definite")
        inverse = scope.own((linalg.LU if kind == "general" else linalg.Cholesky)(A))
        # On the indefinite system, PORD's ordering is six times as fast as MUMPS's own choice.
        with options({"mat_mumps_icntl_7": 4} if kind == "indefinite" else {}):
            inverse.set_up("")

        def solve(rhs: np.ndarray) -> np.ndarray:
            solution = np.empty_like(rhs)
            with as_vec(rhs, csr.shape, A.comm) as b, as_vec(solution, csr.shape, A.comm) as x:
                inverse.apply(b, x)
            return solution

        yield solve


def whole_system_lu(task: Task, reference: float, limit: float) -> Figures:
    return _whole_system(task, reference, limit, "general")


def whole_system_tuned(task: Task, reference: float, limit: float) -> Figures:
    return _whole_system(task, reference, limit, "indefinite")


def _whole_system(task: Task, reference: float, limit: float, kind: str) -> Figures:
    problem = Task(*task).finest_problem()
    with Stopwatch(limit) as watch:
        program = Program.assemble(problem)
        matrix = sparse.bmat([[program.P, program.A.T], [program.A, None]])
        rhs = np.concatenate([-program.q, program.b])
        x = np.zeros_like(rhs)
        with _factorised(matrix, kind) as solve:
            for _ in range(5):  # iterative refinement
                x += solve(rhs - matrix @ x)
                if has_reached(objective := program.objective(x[: len(program.q)]), reference):
                    break
    return {"seconds": watch.seconds, "objective": objective}


def reduced_cg(task: Task, reference: float, limit: float) -> Figures:
    """CG in the control alone, preconditioned by the lumped mass. K must be symmetric definite."""
    problem = Task(*task).finest_problem()
    with Stopwatch(limit) as watch:
        program = Program.assemble(problem)
        n = program.controls
        B = program.A[:, :n].tocsr()
        with _factorised(program.A[:, n:], "definite") as solve:

            def reduced(load: np.ndarray) -> np.ndarray:
                return load[:n] - B.T @ solve(load[n:])

            x = np.concatenate([np.zeros(n), solve(program.b)])
            residual = -reduced(program.P @ x + program.q)
            direction, previous = np.zeros(n), 1.0
            for _ in range(200):
                if has_reached(program.objective(x), reference):
                    break
                descent = residual / program.lumped[:n]
                direction = descent + (descent @ residual) / previous * direction
                previous = descent @ residual
                change = np.concatenate([direction, -solve(B @ direction)])
                image = reduced(program.P @ change)
                length = previous / (direction @ image)
                x, residual = x + length * change, residual - length * image
    return {"seconds": watch.seconds, "objective": program.objective(x)}

"""PETSc's Krylov methods for an operator and a preconditioner that are functions of arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, Scope, as_vec
from .._plan.limits import most_vectors
from ..linalg._errors import python_errors_unwrapped
from ..linalg._options import options

Operator: TypeAlias = Callable[[Array], Array]

_RESTARTS = (10, 80)  # the range of GMRES's restart. More takes memory, and fewer can stall


class _Context:
    """Of a shell matrix, or of a shell preconditioner."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._operator(x.array_r)

    apply = mult


class Krylov(Scope):
    """A KSP that stops on the residual of `product`, and reads `ksp_` options under `prefix`.

    The user's `ksp_rtol` and `ksp_max_it` replace the arguments of `solve`.
    """

    def __init__(
        self,
        product: Operator,
        sizes: tuple[int, int],
        comm: Any,
        prefix: str,
        *,
        precondition: Operator | None = None,
        method: str = "gmres",
    ) -> None:
        super().__init__()
        shell = self.own(PETSc.Mat().createPython((sizes, sizes), _Context(product), comm=comm))
        shell.setUp()
        self._sizes, self._comm, self._users = sizes, comm, PETSc.Options(prefix)
        self._ksp = ksp = self.own(PETSc.KSP().create(comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(shell)
        defaults: dict[str, object] = {"ksp_type": method, "ksp_norm_type": "unpreconditioned"}
        if method == "gmres":
            defaults["ksp_gmres_restart"] = int(np.clip(most_vectors(sizes[1]), *_RESTARTS))
        with options(defaults, prefix), options({"pc_type": "none"}, prefix, override=True):
            ksp.setFromOptions()
        if precondition is not None:
            ksp.getPC().setType(PETSc.PC.Type.PYTHON)
            ksp.getPC().setPythonContext(_Context(precondition))
        self.converged, self.iterations = False, 0

    def solve(self, load: Array, rtol: float, most: int) -> Array:
        """The last iterate, from a start at zero. `converged` says whether it meets `rtol`."""
        ksp, solution, self.converged = self._ksp, np.zeros(len(load)), False
        rtol, most = self._users.getReal("ksp_rtol", rtol), self._users.getInt("ksp_max_it", most)
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=most)
        with (
            python_errors_unwrapped(),
            as_vec(load, self._sizes, self._comm) as b,
            as_vec(solution, self._sizes, self._comm) as x,
        ):
            ksp.solve(b, x)
        self.converged, self.iterations = ksp.getConvergedReason() > 0, ksp.getIterationNumber()
        return solution

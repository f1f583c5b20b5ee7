"""dolfinx-adjoint with L-BFGS-B, on the Poisson problem with control bounds."""

from typing import Any

import numpy as np

from ..measuring import Figures, Stopwatch
from .optimisers import has_reached
from .problems import Task


def lbfgsb(task: Task, reference: float, limit: float) -> Figures:
    task = Task(*task)
    _minimise(task._replace(h=1 / 4, refinements=0), reference, 0.0, 2)  # compiles the forms
    return _minimise(task, reference, limit, 100_000)


def _minimise(task: Task, reference: float, limit: float, iterations: int) -> Figures:
    import dolfinx_adjoint as adjoint
    import pyadjoint
    import scipy.optimize
    import ufl

    import ocp_saddle as ocp

    domain = task.coarse_domain()
    for _ in range(task.refinements):
        domain = domain.refine()
    space = ocp.function(domain).function_space
    u, f = adjoint.Function(space), adjoint.Function(space)
    w, v, (x, y) = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        ufl.SpatialCoordinate(domain.mesh),
    )
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    direct["ksp_reuse_preconditioner"] = "true"
    pyadjoint.set_working_tape(pyadjoint.Tape())
    with Stopwatch(limit) as watch:
        forward = adjoint.LinearProblem(
            ufl.dot(ufl.grad(w), ufl.grad(v)) * domain.dx,
            f * v * domain.dx,
            u=u,
            bcs=[ocp.dirichlet(u, 0.0, domain)],
            petsc_options=direct,
            adjoint_petsc_options=direct,
        )
        forward.solve()
        misfit = u - 12 * x * (1 - x) * y * (1 - y)
        J = adjoint.assemble_scalar((misfit**2 + task.alpha * f**2) / 2 * domain.dx(degree=4))
        functional = pyadjoint.ReducedFunctional(J, pyadjoint.Control(f))
        weight = len(f.x.array) / reference  # so that the gradient's entries are of size one

        def value_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            f.x.array[:] = values
            return weight * float(functional(f)), weight * functional.derivative().x.array

        def stop_at_reference(intermediate_result: Any) -> None:
            if has_reached(intermediate_result.fun / weight, reference):
                raise StopIteration

        with pyadjoint.stop_annotating():
            found = scipy.optimize.minimize(
                value_and_gradient,
                np.zeros(len(f.x.array)),
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(0.0, 12.0),
                callback=stop_at_reference,
                options={"ftol": 0, "gtol": 0, "maxiter": iterations, "maxfun": 10 * iterations},
            )
    return {"seconds": watch.seconds, "objective": found.fun / weight}

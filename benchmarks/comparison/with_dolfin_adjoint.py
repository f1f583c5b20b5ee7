"""dolfin-adjoint with Ipopt's L-BFGS, on the raced cases of layouts.py. See legacy.py to run it.

Ipopt takes as many iterations as the hand-written method takes evaluations.
"""

from time import process_time
from typing import Any

import dolfin
import dolfin_adjoint as adjoint
import numpy as np
import ufl
from legacy import Given, mesh_of, serve
from ufl import div, dot, dx, grad, inner

DIRECT = {"linear_solver": "mumps"}


class Volume(adjoint.InequalityConstraint):
    """The limit less the design's integral, which Ipopt keeps from being negative."""

    def __init__(self, space: Any, limit: float) -> None:
        self._mass, self._limit = dolfin.assemble(dolfin.TestFunction(space) * dx), limit
        self._scratch = dolfin.Function(space)

    def function(self, design: Any) -> list[float]:
        return [self._limit - self._mass.get_local() @ design]

    def jacobian(self, design: Any) -> list[Any]:
        return [-self._mass]

    def output_workspace(self) -> list[float]:
        return [0.0]

    def length(self) -> int:
        return 1


def minimise(J: Any, design: Any, volume: float, iterations: int) -> dict[str, Any]:
    values, began = [], process_time()
    reduced = adjoint.ReducedFunctional(
        J, adjoint.Control(design), eval_cb_post=lambda value, _: values.append(value)
    )
    constraint = Volume(design.function_space(), volume)
    problem = adjoint.MinimizationProblem(reduced, bounds=(0.0, 1.0), constraints=constraint)
    settings = {"maximum_iterations": iterations, "print_level": 0, "sb": "yes"}
    # Gradient entries of size one. Unscaled, Ipopt stops early on the conductor, at a worse design.
    settings["obj_scaling_factor"] = len(design.vector()) / float(J)
    best = adjoint.IPOPTSolver(problem, parameters=settings).solve()
    seconds, work = process_time() - began, f"{len(values)} evaluations"
    used = 1 - constraint.function(best.vector().get_local())[0] / volume
    return {
        "objective": float(reduced(best)),
        "seconds": seconds,
        "work": f"{work}; {used:.4f} of the volume",
    }


def start(given: Given, value: float) -> tuple[Any, Any]:
    """The mesh, and a uniform design on a new tape."""
    adjoint.set_working_tape(adjoint.Tape())
    mesh = adjoint.Mesh(mesh_of(given))
    design = adjoint.Function(dolfin.FunctionSpace(mesh, "Lagrange", 1))
    design.vector()[:] = np.full(len(given["nodes"]), value)
    return mesh, design


def conductor(given: Given, is_brief: bool) -> dict[str, Any]:
    _, a = start(given, 0.4)
    space = a.function_space()
    T, w, v = adjoint.Function(space), dolfin.TrialFunction(space), dolfin.TestFunction(space)
    cold = adjoint.DirichletBC(space, adjoint.Constant(0.0), "near(x[0], 0) || near(x[1], 1)")
    conduction = (1e-3 + 0.999 * a**5) * dot(grad(w), grad(v)) * dx(degree=5)
    adjoint.solve(conduction == 1e-2 * v * dx, T, cold, solver_parameters=DIRECT)
    J = adjoint.assemble((1e-2 * T + 1e-8 * dot(grad(a), grad(a))) * dx)
    return minimise(J, a, 0.4, 1 if is_brief else int(given["evaluations"]))


def double_pipe(given: Given, is_brief: bool) -> dict[str, Any]:
    mesh, a = start(given, 1 / 3)
    cell = mesh.ufl_cell()
    element = ufl.VectorElement("Lagrange", cell, 2) * ufl.FiniteElement("Lagrange", cell, 1)
    space = dolfin.FunctionSpace(mesh, element)
    w, (u, p), (v, q) = (
        adjoint.Function(space),
        dolfin.TrialFunctions(space),
        dolfin.TestFunctions(space),
    )

    def friction(u: Any, v: Any) -> Any:
        return 2.5e4 * (1 - 1.1 * a / (a + 0.1)) * dot(u, v) + inner(grad(u), grad(v))

    jets = adjoint.Expression(("fmax(0, 1 - 144 * pow(fabs(x[1] - 0.5) - 0.25, 2))", "0"), degree=2)
    corner, zero = "near(x[0], 0) && near(x[1], 0)", adjoint.Constant(0.0)
    conditions = [
        adjoint.DirichletBC(space.sub(0), jets, "on_boundary"),
        adjoint.DirichletBC(space.sub(1), zero, corner, method="pointwise"),
    ]
    stokes = (friction(u, v) - p * div(v) - q * div(u)) * dx(degree=4)
    adjoint.solve(stokes == zero * q * dx, w, conditions, solver_parameters=DIRECT)
    velocity = ufl.split(w)[0]
    J = adjoint.assemble(friction(velocity, velocity) / 2 * dx(degree=4))
    return minimise(J, a, 0.5, 1 if is_brief else int(given["evaluations"]))


if __name__ == "__main__":
    serve({"conductor": conductor, "double-pipe": double_pipe})

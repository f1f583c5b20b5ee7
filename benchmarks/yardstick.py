"""The time of a whole coarse-to-fine run, counted in Poisson solves on its finest mesh."""

import argparse
import importlib
import sys
from pathlib import Path
from typing import Any
from unittest import mock

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.measuring import Figures, Stopwatch, hardware, isolated, print_table

# The shape, the coarsest h and the number of refinements.
CASES = {
    "state-constraints": ("disc", 0.02, 2),
    "control-bounds": ("square", 1 / 32, 3),
    "boundary-observation": ("square", 1 / 32, 3),
    "boundary-control": ("square", 1 / 32, 2),
    "oven": ("cube", 1 / 6, 2),
}
POISSON_REPEATS = 5  # the quickest counts


def poisson_seconds(mesh: Any) -> float:
    """Assembly, multigrid set-up and CG to 1e-8, in plain DOLFINx with PETSc's defaults."""
    import ufl
    from dolfinx.fem import petsc
    from petsc4py import PETSc

    import ocp_saddle as ocp
    from ocp_saddle._base.algebra import Scope
    from ocp_saddle._discrete.compat.jit import compile_form

    solution = ocp.function(mesh, "u")
    bcs = [ocp.dirichlet(solution, 0.0, ocp.geometry.Domain(mesh))]
    u, v = ufl.TrialFunction(solution.function_space), ufl.TestFunction(solution.function_space)
    a, L = compile_form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), compile_form(v * ufl.dx)
    times = []
    for _ in range(POISSON_REPEATS):
        with Scope() as scope, Stopwatch() as watch:
            A = scope.own(petsc.assemble_matrix(a, bcs=bcs))
            A.assemble()
            b = scope.own(petsc.assemble_vector(L))
            petsc.set_bc(b, bcs)
            ksp = scope.own(PETSc.KSP().create(mesh.comm))
            ksp.setOperators(A)
            ksp.setType("cg")
            ksp.getPC().setType(ocp.linalg.amg_backend())
            ksp.setTolerances(rtol=1e-8)
            ksp.solve(b, scope.own(b.duplicate()))
            if ksp.getConvergedReason() <= 0:
                raise RuntimeError("CG did not solve Poisson's equation")
        times.append(watch.seconds)
    return min(times)


def measure(name: str, coarser: int) -> Figures:
    """All of `solve_refined` is timed, with its refinements and `build`s, less the compiler."""
    from ffcx.codegeneration import jit

    import ocp_saddle as ocp

    shape, h, refinements = CASES[name]
    build = importlib.import_module(f"ocp_saddle.forms.{name.replace('-', '_')}").build
    mesher = getattr(ocp.geometry, f"unit_{shape}")
    build(mesher(0.5).refine())  # compiles the forms
    domain = mesher(h)
    watch = Stopwatch()
    # UFL sorts Constants by their numbers as text, so a later mesh may need the compiler again.
    untimed = watch.leaving_out(jit._compile_objects)  # noqa: SLF001
    with mock.patch.object(jit, "_compile_objects", untimed), watch:
        try:
            result = ocp.solve_refined(build, domain, max(refinements - coarser, 0))
        except ocp.ConvergenceError as error:
            result = error.result
    space = result.state.function_space
    return {
        "converged": result.converged,
        "nodes": space.dofmap.index_map.size_global,
        "steps": result.outer_iterations,
        "iterations": sum(result.inner_iterations),
        "amg": result.amg,
        "seconds": watch.seconds,
        "poisson": poisson_seconds(space.mesh),
    }


def row(name: str, coarser: int) -> list[object]:
    run = isolated(measure, name, coarser)
    ratio = f"{run['seconds'] / run['poisson']:.1f}" if run["converged"] else "not converged"
    counts = [f"{run['nodes']:,}", run["steps"], run["iterations"]]
    return [name, *counts, f"{run['seconds']:.2f}", f"{run['poisson']:.3f} ({run['amg']})", ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(CASES)} (all)")
    add("--coarser", type=int, default=0, metavar="N", help="leave out N refinements")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}")
    print(f"One core, on {hardware()}. Steps and iterations are those on the finest mesh.")
    header = ["problem", "nodes", "steps", "iterations", "run, s", "Poisson, s", "Poisson solves"]
    print_table(header, (row(name, arguments.coarser) for name in arguments.cases or CASES))


if __name__ == "__main__":
    main()

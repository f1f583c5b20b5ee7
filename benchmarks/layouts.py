"""Times layouts against hand-written moving asymptotes, with default settings.

conductor         metal on a heated plate; 63,001 nodes
double-pipe       channels for Stokes flow; 91,003 unknowns

These have no rival, and also run under mpiexec. They report time and peak memory:

bracket           a filtered plate with two loads and two constraints; 14,400 cells
cantilever        a filtered beam in 3D; 100,800 tetrahedra
brick-cantilever  the same beam; 106,782 hexahedra

Without a case, the first two run. A size is the number of cells across. Times are CPU seconds,
without compiling or stating the problem. The peer is dolfin-adjoint with Ipopt. The exit status is
1 unless every run converges, and each of the first two reports its design's true objective, at most
3% above the hand-written method's.
"""

import argparse
import logging
import sys
from contextlib import closing
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ocp_saddle as ocp
from benchmarks.measuring import peak_megabytes
from benchmarks.races import designs, running
from benchmarks.races.asymptotes import Asymptotes

RACED = {"conductor": designs.conductor, "double-pipe": designs.double_pipe}
ALONE = {
    "bracket": designs.bracket,
    "cantilever": designs.cantilever,
    "brick-cantilever": designs.brick_cantilever,
}
TINY = {"conductor": 6, "double-pipe": 12}  # a run of this size, or else of 2, compiles the forms
MOST_EXCESS = 0.03
COMM = MPI.COMM_WORLD


def build(name: str, size: int | None = None) -> ocp.ControlProblem:
    made = (RACED | ALONE)[name](*[size] if size else [])
    return made.problem() if name in RACED else made


def race(name: str, arguments: argparse.Namespace) -> tuple[str, bool]:
    layout = RACED[name](*[arguments.size] if arguments.size else [])
    with closing(Asymptotes(layout.forms)) as method:
        values, seconds = running.timed(method.minimise, layout.evaluations)
    best, path = min(values), " ".join(f"{value:.4g}" for value in values[9::10])
    print(f"{name}\n  by hand         J = {best:.9g} in {seconds:.2f} s ({path})", flush=True)
    run = running.solve(
        layout.problem(), arguments.patience * seconds, **running.settings(arguments)
    )
    print(f"  ocp-saddle      {run}", flush=True)
    layout.forms.design.x.array[:] = run.result.control.x.array
    with closing(Asymptotes(layout.forms)) as method:
        true, used = method.value(), method.volume() / layout.forms.volume
    flaws = {
        "unfinished": not run.result.converged,
        f"its design has J = {true:.9g}": abs(run.result.objective / true - 1) > 1e-6,
        f"it uses {used:.7f} of the volume": used > 1 + 1e-6,
    }
    figure = f"{run.seconds / seconds:.2f} at {true / best:.3f} of its J"
    figure += "".join(f" ({flaw})" for flaw, is_found in flaws.items() if is_found)
    if arguments.peer_python:
        peer = running.run_peer(
            arguments.peer_python, "with_dolfin_adjoint.py", name, **layout.arrays()
        )
        print(f"  dolfin-adjoint  {peer}", flush=True)
        figure += f"; over dolfin-adjoint's {run.seconds / peer.seconds:.2f}"
        figure += f" at {true / peer.objective:.3f} of its J"
    return figure, not any(flaws.values()) and true <= (1 + MOST_EXCESS) * best


def alone(name: str, arguments: argparse.Namespace) -> bool:
    problem = build(name, arguments.size)
    mesh, began = problem.state.function_space.mesh, perf_counter()
    run = running.solve(problem, **running.settings(arguments))
    elapsed, cpu = perf_counter() - began, COMM.allreduce(run.seconds)
    cells, megabytes = (
        mesh.topology.index_map(mesh.topology.dim).size_global,
        COMM.allreduce(peak_megabytes()),
    )
    if COMM.rank == 0:
        print(f"{name}, {cells:,} cells\n  ocp-saddle  {run}")
        print("  constraints", *(f"{value:.6g}" for value in run.result.constraint_values))
        print(
            f"  {elapsed:.1f} s elapsed; summed over {COMM.size} ranks, {cpu:.1f} s of CPU", end=""
        )
        print(f" and a peak of {megabytes:.0f} MB since the process began", flush=True)
    return run.result.converged


def main() -> int:
    parser = running.parser(__doc__, RACED | ALONE, patience=3)
    arguments = parser.parse_args()
    names, figures, passed = arguments.cases or list(RACED), {}, True
    if COMM.size > 1 and RACED.keys() & names:
        parser.error("the hand-written method runs on one rank")
    logging.disable(logging.INFO)
    for name in names:
        running.solve(
            build(name, TINY.get(name, 2)), **running.settings(arguments) | running.WARM_UP
        )
        if name in RACED:
            figures[name], is_right = race(name, arguments)
        else:
            is_right = alone(name, arguments)
        passed &= is_right
    if figures:
        lines = (f"  {name}: {text}" for name, text in figures.items())
        print("\nCPU time over the hand-written method's:", *lines, sep="\n")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())

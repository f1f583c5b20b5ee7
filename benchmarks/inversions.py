"""Times inversions against a hand-written Gauss-Newton method, with default settings.

subsurface  a log-permeability from 50 heads; 16,641 unknowns
spill       an initial concentration from 80 sensors; 2,116 nodes, 40 steps
growth      a log-diffusivity from 32 fields of logistic growth; 4,225 nodes
snapshots   an initial temperature from 91 fields; 2,601 nodes, Crank-Nicolson
wall        three Constants from 11 nodes and 300 steps, against SciPy's least squares

A size is the number of cells a side, and for the wall that of steps. Times are CPU seconds on one
rank, without compiling or stating the problem. The peer is hIPPYlib, for the first two cases. The
exit status is 1 unless every run converges to within 1e-6 of the hand-written method's objective.
"""

import argparse
import logging
import sys
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ocp_saddle as ocp
from benchmarks.races import fields, running
from benchmarks.races.wall import Wall

CASES = {
    "subsurface": (fields.subsurface, 64),
    "spill": (fields.spill, 45),
    "growth": (fields.growth, 64),
    "snapshots": (fields.snapshots, 50),
    "wall": (Wall, 300),
}
WITH_PEER = ("subsurface", "spill")
TINY = 4  # a run of this size compiles the forms
LONGEST_FIT = 120.0  # seconds for the wall, whose rival takes too few for a ratio to be a limit


def case(name: str, size: int | None = None) -> Any:
    make, default = CASES[name]
    return make(size or default)


def build(name: str, size: int | None = None) -> ocp.ControlProblem:
    return case(name, size).problem()


def race(name: str, arguments: argparse.Namespace) -> tuple[str, bool]:
    inversion = case(name, arguments.size)
    (best, work), seconds = running.timed(inversion.by_hand)
    print(f"{name}\n  by hand     J = {best:.9g} in {seconds:.2f} s ({work})", flush=True)
    limit = LONGEST_FIT if name == "wall" else arguments.patience * seconds
    run = running.solve(inversion.problem(), limit, **running.settings(arguments))
    print(f"  ocp-saddle  {run}", flush=True)
    is_right = run.result.converged and abs(run.result.objective / best - 1) <= 1e-6
    flaw = "" if is_right else " (WRONG)" if run.result.converged else " (unfinished)"
    figure = f"{run.seconds / seconds:.2f}{flaw}"
    if arguments.peer_python and name in WITH_PEER:
        peer = running.run_peer(
            arguments.peer_python, "with_hippylib.py", name, **inversion.arrays()
        )
        print(f"  hIPPYlib    {peer}", flush=True)
        figure += f", over hIPPYlib's {run.seconds / peer.seconds:.2f}"
    return figure, is_right


def tenfold(name: str, arguments: argparse.Namespace) -> tuple[str, bool]:
    size, results = arguments.size or CASES[name][1], []
    for one in (size, round(size * (10 if name == "wall" else np.sqrt(10)))):
        run = running.solve(build(name, one), **running.settings(arguments))
        print(f"{name} at size {one}: {run}", flush=True)
        results.append(run.result)
    small, large = (np.array([r.outer_iterations, sum(r.inner_iterations)]) for r in results)
    steps, products = large / np.maximum(small, 1)
    return f"steps {steps:.2f}, products {products:.2f}", all(r.converged for r in results)


def product(name: str, arguments: argparse.Namespace) -> tuple[str, bool]:
    """Halfway to the true field. The hand-written product leaves out the second-order terms."""
    inversion = case(name, arguments.size)
    m, method = inversion.true_values / 2, inversion.method()
    reduced, rng = inversion.problem().reduced(), np.random.default_rng(0)
    directions = rng.normal(size=(9, len(m)))
    values = method.value(m), reduced.value(m)
    theirs = median(running.timed(method.product, d)[1] for d in directions)
    ours = median(running.timed(reduced.hessian_times, m, d)[1] for d in directions)
    reduced.close()
    print(f"{name}: by hand {1e3 * theirs:.2f} ms, ocp-saddle {1e3 * ours:.2f} ms", flush=True)
    return f"{ours / theirs:.2f}", abs(values[1] / values[0] - 1) <= 1e-6


def main() -> int:
    parser = running.parser(__doc__, CASES, patience=6)
    add = parser.add_mutually_exclusive_group().add_argument
    add("--tenfold", action="store_true", help="count steps and products at ten times the unknowns")
    add("--product", action="store_true", help="time one Hessian product of a field")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    measure, title = race, "CPU time over the hand-written method's"
    if arguments.tenfold:
        measure, title = tenfold, "at ten times the unknowns, over the first size"
    if arguments.product:
        measure, title = product, "CPU time of a product over the hand-written method's"
    names = [name for name in arguments.cases or CASES if name != "wall" or not arguments.product]
    figures = {}
    for name in names:
        running.solve(build(name, TINY), **running.settings(arguments) | running.WARM_UP)
        figures[name] = measure(name, arguments)
    print(f"\n{title}:", *(f"  {name}: {text}" for name, (text, _) in figures.items()), sep="\n")
    return int(not all(is_right for _, is_right in figures.values()))


if __name__ == "__main__":
    sys.exit(main())

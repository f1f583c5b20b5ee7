"""Time heating problems, each with a state bound and a limited control, against Ipopt.

Those numbered 5 and 6 have a nonlinear PDE.
"""

import argparse
import importlib.util
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.comparison import optimisers, plates, product
from benchmarks.comparison.problems import Task
from benchmarks.measuring import hardware, isolated, print_table
from benchmarks.peers import seconds_to_reach

SEEDS = {f"{plates.heater(seed)}-{seed // len(plates.HEATERS) + 1}": seed for seed in range(18)}
# The coarsest h, the refinements, and whether ocp-saddle uses the coarser meshes.
SIZES = {"single": (1 / 12, 3, False), "refined": (1 / 20, 4, True)}  # 9,409 and 103,041 nodes
HEADER = ["problem", "nodes", "steps", "iterations", "s to 1e-7", "s to rtol", "Ipopt, s", "ratio"]


def compare(names: Sequence[str], size: str, coarser: int, limit: float) -> Iterator[list[object]]:
    """A row for each problem, then the sum over those that ocp-saddle solves."""
    h, refinements, coarse_to_fine = SIZES[size]
    has_ipopt = importlib.util.find_spec("ipyopt") is not None
    sums, any_unfinished = [0.0, 0.0, 0.0], False
    for name in names:
        task = Task("plate", h, max(refinements - coarser, 0), seed=SEEDS[name])
        run = isolated(product.solve, task, coarse_to_fine, {})
        counts = [name, f"{run['nodes']:,}", len(run["steps"]), run["iterations"]]
        if not run["converged"]:
            yield [*counts, "not converged", f"{run['seconds']:.2f}", "", ""]
            continue
        reference = run["objective"]
        peer = isolated(optimisers.ipopt, task, reference, limit) if has_ipopt else None
        theirs = peer["seconds"] if peer else limit if has_ipopt else math.nan
        unfinished = not (peer and optimisers.has_reached(peer["objective"], reference))
        seconds = [seconds_to_reach(run, reference), run["seconds"], theirs]
        sums = [before + more for before, more in zip(sums, seconds, strict=True)]
        any_unfinished |= unfinished
        yield [*counts, *_times(*seconds, unfinished)]
    if sums[0]:
        yield ["all that converged", "", "", "", *_times(*sums, any_unfinished)]


def _times(ours: float, whole: float, theirs: float, unfinished: bool) -> list[str]:
    """`unfinished` says that Ipopt stopped, or was stopped, short of our objective."""
    over = "> " * unfinished
    peer = [f"{over}{theirs:.2f}", f"{over}{theirs / ours:.1f}"]
    return [f"{ours:.2f}", f"{whole:.2f}", *(["not installed", ""] if math.isnan(theirs) else peer)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"some of {', '.join(SEEDS)} (all)")
    add("--size", choices=SIZES, help="one mesh of 9,409 nodes, or refined to 103,041 (both)")
    add("--coarser", type=int, default=0, metavar="N", help="leave out N refinements")
    add("--limit", type=float, default=120, metavar="SECONDS", help="stop Ipopt there (120)")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(SEEDS):
        parser.error(f"unknown case {unknown.pop()!r}")
    if not arguments.limit > 0:
        parser.error("--limit must be positive")
    print(f"One core each, on {hardware()}")
    for size in [arguments.size] if arguments.size else SIZES:
        names = arguments.cases or list(SEEDS)
        print_table(HEADER, compare(names, size, arguments.coarser, arguments.limit))


if __name__ == "__main__":
    main()

"""MINRES iterations per solve, to a relative 1e-6, for systems, for time and for the terms."""

import argparse
import re
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ocp_saddle as ocp
from benchmarks.comparison import counted
from benchmarks.measuring import print_table
from benchmarks.robustness import MOST_GROWTH
from ocp_saddle.geometry import unit_square

Build = Callable[..., ocp.ControlProblem]

MOST_ITERATIONS, MOST_WITH_BOUNDS, MOST_TIMES_PLAIN = 40, 60, 2
# Each mark with the words of a step's `solver` that earn it.
MARKS = {
    "s": "Schur complement",
    "k": "factorised (PDE operator|time steps|blocks)",
    "n": "CG around",
    "g": "GMRES",
    "c": "CG on the control",
}
LEGEND = f"""
Bold: failed, grew over {MOST_GROWTH - 1:.0%} in the last two refinements, or above the limit.
s: the lumped Schur complement was factorised. k: the PDE's operator was factorised.
n: MINRES ran inside conjugate gradients. c, g: conjugate gradients or GMRES ran in its place.
!: not converged. t: stopped for time. -: left out."""

SYSTEMS: dict[str, Build] = {
    "stokes": counted.flow,
    "elasticity": counted.elasticity,
    "dirichlet": counted.dirichlet_control,
    "navier-stokes": partial(counted.flow, reynolds=100.0),
}
HEAT: dict[str, Build] = {
    f"heat-{control}-{view}": partial(
        counted.heat, on_boundary=control == "boundary", final=view == "final"
    )
    for control in ("distributed", "boundary")
    for view in ("full", "final")
}
TERMS = {"points": "PointMisfit", "constraint": "Constraint", "l1": "L1", "norm": "SquaredNorm"}


class Count(NamedTuple):
    iterations: int
    marks: str

    @property
    def failed(self) -> bool:
        return bool(set(self.marks) & set("!t-"))

    def __str__(self) -> str:
        return f"{self.iterations or ''}{self.marks}"


@contextmanager
def stopped_after(seconds: float) -> Iterator[list[bool]]:
    """Asks the solve to stop, as Ctrl-C does. The list fills if that happens."""
    stopped: list[bool] = []

    def stop(*_: object) -> None:
        stopped.append(True)
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield stopped
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0.0)


class Study:
    """Each table's rows, for the command line's choices."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self._limit, self._verbose = arguments.limit, arguments.verbose
        self._cells = [arguments.coarsest * 2**level for level in range(arguments.levels)]
        self._steps = [arguments.steps * 2**level for level in range(arguments.levels)]

    def systems(self, name: str, alphas: Sequence[float]) -> Iterator[list[str]]:
        bounded = name.endswith("-bounds")
        build = partial(SYSTEMS[name.removesuffix("-bounds")], bounded=bounded)
        most = MOST_WITH_BOUNDS if bounded else MOST_ITERATIONS
        runs = [(build, cells) for cells in self._cells]
        texts = [cell(self._counts(runs, alpha), most) for alpha in alphas]
        yield [name, f"{listed(self._cells)} cells", str(most), *texts]

    def time(self, name: str, alphas: Sequence[float]) -> Iterator[list[str]]:
        """By h at the fewest steps, then by tau on the middle mesh."""
        fewest, middle = self._steps[0], self._cells[(len(self._cells) - 1) // 2]
        builds = {n: partial(HEAT[name], steps=n) for n in self._steps}
        for cells, steps in ((self._cells, [fewest]), ([middle], self._steps)):
            runs = [(builds[n], m) for m in cells for n in steps]
            texts = [cell(self._counts(runs, alpha), MOST_ITERATIONS) for alpha in alphas]
            sizes = f"{listed(cells)} cells, {listed(steps)} steps"
            yield [name, sizes, str(MOST_ITERATIONS), *texts]

    def terms(self, name: str, alphas: Sequence[float]) -> Iterator[list[str]]:
        """These scalar problems are cheap, and get meshes twice as fine."""
        meshes, texts = [2 * cells for cells in self._cells], []
        for alpha in alphas:
            build = partial(counted.poisson, term=TERMS[name])
            counts = self._counts([(build, cells) for cells in meshes], alpha)
            plain = [self._count(counted.poisson, cells, alpha) for cells in meshes]
            most = MOST_TIMES_PLAIN * np.array([count.iterations for count in plain])
            texts.append(f"{cell(counts, most)} ({listed(plain)})")
        yield [name, f"{listed(meshes)} cells", "twice (without)", *texts]

    def _counts(self, runs: Sequence[tuple[Build, int]], alpha: float) -> list[Count]:
        """Once a run is stopped for time, the larger ones are left out."""
        counts: list[Count] = []
        for build, cells in runs:
            hopeless = any("t" in count.marks for count in counts)
            counts.append(Count(0, "-") if hopeless else self._count(build, cells, alpha))
        return counts

    @cache  # noqa: B019 (there is one study, and its rows share runs)
    def _count(self, build: Build, cells: int, alpha: float) -> Count:
        """The mean over all solves from the cold start on."""
        problem = build(unit_square(1 / cells), alpha)
        with stopped_after(self._limit) as stopped:
            try:
                result, marks = problem.solve(petsc_options={"ksp_rtol": 1e-6}), ""
            except ocp.ConvergenceError as error:
                if isinstance(error, ocp.InterruptError) and not stopped:
                    raise
                result, marks = error.result, "t" if stopped else "!"
            except KeyboardInterrupt:  # it came before or after the iteration
                if not stopped:
                    raise
                return Count(0, "t")
        notes, solves = "; ".join(result.notes), result.inner_iterations
        if self._verbose:
            run = f"{cells} cells, alpha = {alpha:g}: {result.seconds:.1f} s, {result.message}"
            print(f"  {run}, {solves} {notes}", file=sys.stderr)
        solvers = "; ".join(step.solver for step in result.history)
        remedies = "".join(mark for mark, words in MARKS.items() if re.search(words, solvers))
        return Count(round(np.mean(solves or [0])), remedies + marks)


def listed(values: Sequence[object]) -> str:
    return " ".join(map(str, values))


def cell(counts: Sequence[Count], most: int | np.ndarray) -> str:
    iterations = np.array([count.iterations for count in counts])
    grows = iterations[-1] > MOST_GROWTH * iterations[-3:][0]
    misses = grows or any(iterations > most) or any(count.failed for count in counts)
    return f"**{listed(counts)}**" if misses else listed(counts)


# Each is a method of Study, with its rows and its values of alpha.
TABLES = {
    "systems": ([name + end for name in SYSTEMS for end in ("", "-bounds")], (1e-2, 1e-4, 1e-6)),
    "time": (list(HEAT), (1e-2, 1e-4, 1e-6, 1e-8)),
    "terms": (list(TERMS), (1e-2, 1e-4, 1e-6)),
}


def main() -> None:
    known = [*TABLES, *(name for names, _ in TABLES.values() for name in names)]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"tables or rows, of: {', '.join(known)} (all)")
    add("--coarsest", type=int, default=8, metavar="N", help="cells a side (8)")
    add("--steps", type=int, default=10, metavar="N", help="the fewest steps in time (10)")
    add("--levels", type=int, default=3, metavar="N", help="sizes, each twice the last (3)")
    add("--alpha", type=float, nargs="+", help="in place of each table's own")
    add("--limit", type=float, default=20, metavar="S", help="stop a run after S seconds (20)")
    add("--verbose", action="store_true", help="print each run's time, counts and notes")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"unknown row {unknown.pop()!r}")
    study, wanted = Study(arguments), set(arguments.rows or TABLES)
    for table, (names, own_alphas) in TABLES.items():
        if chosen := [name for name in names if {table, name} & wanted]:
            alphas = arguments.alpha or own_alphas
            header = [table, "sizes", "limit", *(f"alpha = {alpha:g}" for alpha in alphas)]
            rows = (row for name in chosen for row in getattr(study, table)(name, alphas))
            print_table(header, rows)
    print(LEGEND)


if __name__ == "__main__":
    main()

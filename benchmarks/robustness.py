"""MINRES iterations per solve, to a relative 1e-6, by kind of problem, mesh and alpha."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ocp_saddle as ocp
from benchmarks.measuring import print_table
from benchmarks.problem_kinds import KINDS, Kind, build
from ocp_saddle.geometry import Domain, unit_cube, unit_square

ALPHAS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8)
MOST_ITERATIONS, MOST_GROWTH = 60, 1.25


def mean_iterations(domain: Domain, kind: Kind, alpha: float) -> tuple[int, str]:
    """Over all solves from the cold start on, with a mark if the run needed help or failed."""
    try:
        result = build(domain, kind, alpha).solve(petsc_options={"ksp_rtol": 1e-6})
        mark = "f" * any("factorised" in note for note in result.notes)
    except ocp.ConvergenceError as error:
        result, mark = error.result, "!"
    return round(np.mean(result.inner_iterations)), mark


def cell(domains: Sequence[Domain], kind: Kind, alpha: float) -> str:
    runs = [mean_iterations(domain, kind, alpha) for domain in domains]
    counts = [count for count, _ in runs]
    text = " ".join(f"{count}{mark}" for count, mark in runs)
    misses = max(counts) > MOST_ITERATIONS or counts[-1] > MOST_GROWTH * counts[-3]
    return f"**{text}**" if misses and kind.state_bounds is None else text


def rows(names: Sequence[str], coarsest: int) -> Iterator[list[str]]:
    for name in names:
        kind = KINDS[name]
        shape, n = (unit_cube, coarsest // 6) if kind.dimension == 3 else (unit_square, coarsest)
        domains = [shape(1 / (n * 2**level)) for level in range(4)]
        yield [name, *(cell(domains, kind, alpha) for alpha in ALPHAS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"of: {', '.join(KINDS)}")
    parser.add_argument("--coarsest", type=int, default=32, metavar="N", help="cells a side (32)")
    arguments = parser.parse_args()
    if unknown := set(arguments.kinds) - set(KINDS):
        parser.error(f"unknown kind {unknown.pop()!r}")
    header = ["kind", *(f"alpha = {alpha:g}" for alpha in ALPHAS)]
    print_table(header, rows(arguments.kinds or list(KINDS), arguments.coarsest))
    print(f"\nBold: over {MOST_ITERATIONS}, or grew over 25% in the last two refinements.")
    print("f: the solver turned to a scalar factorisation. !: not converged.")


if __name__ == "__main__":
    main()

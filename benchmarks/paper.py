"""Reproduce a table or figure of Pearson and Potschka. docs/paper.md has the results."""

import argparse
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from mpi4py import MPI

from benchmarks.reproduction import progress, tables
from benchmarks.reproduction.experiments import EXPERIMENTS, Experiment
from benchmarks.reproduction.figures import draw_spectra
from benchmarks.reproduction.inner_settings import AS_PUBLISHED, InnerSettings
from benchmarks.reproduction.random_systems import SAMPLES
from benchmarks.reproduction.rows import Row
from ocp_saddle.linalg import amg_backend


def make_parser() -> argparse.ArgumentParser:
    names = "\n".join(f"  {name:10} {entry.summary}" for name, entry in EXPERIMENTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"experiments:\n{names}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("name", metavar="NAME", choices=EXPERIMENTS, help="one of the experiments below")
    add("--max-level", metavar="L", type=int, help="stop at the mesh with h = 2^-L")
    add("--json", action="store_true", help="print the rows, and the tables on standard error")
    add("--cycles", metavar="N", type=int, default=AS_PUBLISHED.cycles, help="of multigrid (2)")
    add("--exact", action="store_true", help="factorise in place of multigrid")
    add("--samples", metavar="N", type=int, default=SAMPLES, help="random systems for each k")
    add("--figures", metavar="DIR", type=Path, default="results", help="where figures go (results)")
    return parser


def selected_cases(experiment: Experiment, max_level: int | None) -> list[int]:
    if max_level is None or "max_level" not in experiment.options:
        return list(experiment.cases)
    return [level for level in experiment.cases if level <= max_level]


def inner_settings(arguments: argparse.Namespace) -> InnerSettings:
    return InnerSettings(cycles=arguments.cycles, exact=arguments.exact)


def complaint(experiment: Experiment, arguments: argparse.Namespace) -> str | None:
    if MPI.COMM_WORLD.size > 1:
        return "the paper's stopping rule needs SciPy's MINRES: run without mpiexec"
    if not selected_cases(experiment, arguments.max_level):
        return f"--max-level must be at least {experiment.cases[0]} for {arguments.name}"
    if min(arguments.samples, arguments.cycles) < 1:
        return "--samples and --cycles must be at least 1"
    if inner_settings(arguments) != AS_PUBLISHED and "inner" not in experiment.options:
        return f"{arguments.name} has no multigrid for --cycles or --exact to change"
    if "figures" in experiment.options:
        try:
            arguments.figures.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            return f"cannot make the folder {arguments.figures}: {error.strerror}"
    return None


def measure(experiment: Experiment, arguments: argparse.Namespace) -> list[Row]:
    cases = selected_cases(experiment, arguments.max_level)
    offered = {"samples": arguments.samples, "inner": inner_settings(arguments)}
    keywords = {key: value for key, value in offered.items() if key in experiment.options}
    return progress.collect(
        experiment.run(cases, **keywords), len(cases) * experiment.rows_per_case
    )


def title(experiment: Experiment, arguments: argparse.Namespace) -> str:
    if "inner" not in experiment.options:
        return experiment.summary
    multigrid = {"hypre": "BoomerAMG", "gamg": "GAMG, as this PETSc has no hypre"}[amg_backend()]
    inverse = "Cholesky" if arguments.exact else f"{arguments.cycles} x V-cycle of {multigrid}"
    return f"{experiment.summary}; with {inverse}"


def main(argv: list[str] | None = None) -> None:
    parser = make_parser()
    arguments = parser.parse_args(argv)
    experiment = EXPERIMENTS[arguments.name]
    if message := complaint(experiment, arguments):
        parser.exit(2, f"{parser.prog}: {message}\n" if MPI.COMM_WORLD.rank == 0 else None)
    report = sys.stderr if arguments.json else sys.stdout
    print(title(experiment, arguments), file=report, flush=True)
    rows = measure(experiment, arguments)
    print(f"\n{experiment.tabulate(rows)}{tables.legend(rows)}", file=report)
    if "figures" in experiment.options:
        path = arguments.figures / f"{arguments.name}.png"
        draw_spectra(rows, path)
        print(f"\nThe figure is in {path}", file=report)
    if arguments.json:
        print(json.dumps([{key: row[key] for key in row if key != "spectra"} for row in rows]))


if __name__ == "__main__":
    main()

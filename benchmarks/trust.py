"""Solves drawn problems with default settings, and holds each answer against Ipopt's.

right: converged, feasible, and within 1e-6 of Ipopt's objective, or else non-convex and not
    improved by Ipopt. A fit's Constants must also be within 1e-5 of Ipopt's.
within its gap: a layout that ended as acceptable, whose gap is indeed below 1e-2, and whose
    objective is within 3% of Ipopt's.
WRONG: any other answer called converged, and any `infeasible` or `unbounded`.
FOREIGN: an exception that is not one of ocp-saddle's, or a warning from NumPy or SciPy.

Seeds from 0 are scalar problems, from 1000 systems, from 2000 in time, from 3000 have further
terms, from 4000 are fits of Constants in SI units, and from 5000 are surveys: fits to several
experiments, with wells, loggers and gauges. The exit status is 1 if one is wrong or foreign, or if
fewer than 99% pass. Needs `pip install ipyopt`.
"""

import argparse
import sys
import time
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ipyopt  # noqa: F401  (before PETSc, whose MUMPS would take the place of Ipopt's)

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import ocp_saddle as ocp
from benchmarks.drawn.case import TOLERANCE, Case
from benchmarks.drawn.families import FAMILIES, SETS, family, seeds
from benchmarks.drawn.reference import NoReferenceError, optimal_objective
from benchmarks.drawn.verdict import RIGHT, WITHIN_GAP, WRONG, judge

FOREIGN, NOT_CONVERGED, REFUSED = "FOREIGN", "not converged", "refused"
NOT_APPLICABLE, REFERENCE, NO_REFERENCE = "not applicable", "reference", "no reference"
PASSED, FATAL = (RIGHT, WITHIN_GAP, REFERENCE), (WRONG, FOREIGN)
VERDICTS = (*PASSED, *FATAL, NOT_CONVERGED, REFUSED, NOT_APPLICABLE, NO_REFERENCE)
AGREE = "agree"


@dataclass
class Trial:
    verdict: str
    reason: str = ""
    ending: str = ""  # the result's method and status
    objective: float = 0.0
    steps: int = 0
    inner: int = 0
    seconds: float = 0.0


def solve(case: Case, reference: float, settings: dict[str, Any]) -> Trial:
    began, failure = time.process_time(), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = case.problem().solve(**settings)
        except ocp.ConvergenceError as error:
            if hasattr(error, "signal"):
                raise
            result, failure = error.result, error
        except ocp.InputError as error:
            is_due = case.bounds_state and settings.get("method") == "reduced"
            return Trial(NOT_APPLICABLE) if is_due else Trial(REFUSED, repr(error))
        except Exception as error:  # one crash must not hide the other problems' verdicts
            if settings["verbose"]:
                traceback.print_exc()
            return Trial(FOREIGN, repr(error))
    seconds, objective = time.process_time() - began, result.objective / case.worth
    if failure is None:
        verdict, reason = judge(case, result, reference)
    else:
        is_false = isinstance(failure, ocp.InfeasibleError | ocp.UnboundedError)
        verdict = WRONG if is_false else NOT_CONVERGED
        reason = f"J = {objective:.3e}, Ipopt's {reference:.3e}; {failure!r}"
    if verdict != WRONG and (warning := next(filter(is_numerical, caught), None)):
        place = f"{Path(warning.filename).name}:{warning.lineno}"
        verdict, reason = FOREIGN, f"{warning.message!r} at {place}; otherwise {verdict} {reason}"
    ending = " ".join(getattr(result, name, "") for name in ("method", "status")).strip()
    work = result.outer_iterations, sum(result.inner_iterations), seconds
    return Trial(verdict, reason, ending, objective, *work)


def is_numerical(warning: warnings.WarningMessage) -> bool:
    package = warning.category.__module__.partition(".")[0]
    return issubclass(warning.category, RuntimeWarning) or package in ("numpy", "scipy")


def agreement(case: Case, first: Trial, second: Trial) -> str:
    verdicts = {first.verdict, second.verdict}
    if NOT_APPLICABLE in verdicts:
        return "only one applies"
    if not verdicts <= {RIGHT, WITHIN_GAP}:
        return "not both right"
    # Each is within the tolerance of the optimum.
    if abs(first.objective - second.objective) <= 2 * TOLERANCE * case.size(first.objective):
        return AGREE
    return "agree within the gap" if WITHIN_GAP in verdicts else "different local minima"


def run(seed: int, arguments: argparse.Namespace) -> tuple[list[Trial], str]:
    """A trial for each method, and whether two methods agree."""
    began, methods = time.process_time(), arguments.methods
    case = family(seed)[1](seed)
    try:
        reference = optimal_objective(case, seed, arguments.cache)
    except NoReferenceError:
        return [Trial(NO_REFERENCE, "Ipopt did not solve it")] * len(methods), ""
    if arguments.references_only:
        trial = Trial(REFERENCE, f"J = {reference:.9e}")
        return [replace(trial, seconds=time.process_time() - began)] * len(methods), ""
    given = {"verbose": arguments.verbose, "preconditioner": arguments.preconditioner}
    trials = [
        solve(case, reference, {k: v for k, v in (given | {"method": m}).items() if v is not None})
        for m in methods
    ]
    return trials, agreement(case, *trials) if len(trials) == 2 else ""


def summarise(title: str, trials: dict[int, Trial]) -> None:
    print(f"\n{title}: {len(trials)} problems\n{'':14}", *(f"{name:>7}" for name, _ in FAMILIES))
    for verdict in VERDICTS:
        found = [seed for seed, trial in trials.items() if trial.verdict == verdict]
        if found or verdict in FATAL:
            counts = Counter(family(seed)[0] for seed in found)
            listed = [] if verdict in (RIGHT, REFERENCE, NOT_APPLICABLE) else found
            print(f"{verdict:>14}", *(f"{counts[name]:7}" for name, _ in FAMILIES), "", *listed)
    for ending, count in sorted(Counter(trial.ending for trial in trials.values()).items()):
        if ending:
            print(f"{ending}: {count}")
    if right := [trial for trial in trials.values() if trial.verdict == RIGHT]:
        print(f"of the right, {sum('another' in t.reason for t in right)} at another local minimum")
        for name in ("steps", "inner", "seconds"):
            values = sorted(getattr(trial, name) for trial in right)
            median, most, total = values[len(values) // 2], values[-1], sum(values)
            print(f"{name} of the right: median {median:.4g}, most {most:.5g}, total {total:.6g}")


def passes(trials: dict[int, Trial]) -> bool:
    verdicts = [trial.verdict for trial in trials.values() if trial.verdict != NOT_APPLICABLE]
    passed = sum(verdict in PASSED for verdict in verdicts)
    return not set(verdicts) & set(FATAL) and 100 * passed >= 99 * len(verdicts)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    sets = "; ".join(f"{name}: {' '.join(spans)}" for name, spans in SETS.items())
    add("seeds", nargs="*", type=seeds, default=[seeds("development")], help=f"7; 0-29; {sets}")
    add("--only", action="append", default=[], metavar="WORD", help="those whose line has this")
    add("--verbose", action="store_true", help="show the solver's steps")
    either("--method", choices=["auto", "homotopy", "reduced"])
    either("--compare", action="store_true", help="solve with both methods, and compare them")
    add("--preconditioner", choices=["pk", "diagonal", "direct"])
    add("--cache", type=Path, metavar="FILE", help="keep Ipopt's optima here")
    add("--references-only", action="store_true", help="run Ipopt alone")
    arguments = parser.parse_args()
    arguments.methods = ["homotopy", "reduced"] if arguments.compare else [arguments.method]
    return arguments


def main() -> int:
    arguments = parse()
    tables: list[dict[int, Trial]] = [{} for _ in arguments.methods]
    agreements: dict[str, list[int]] = {}
    for seed in (seed for span in arguments.seeds for seed in span):
        kinds = " ".join(family(seed)[1].words(seed))
        if not all(word in kinds for word in arguments.only):
            continue
        trials, agreed = run(seed, arguments)
        for table, trial in zip(tables, trials, strict=True):
            table[seed] = trial
            work = f"{trial.steps:3} steps {trial.inner:6} inner {trial.seconds:5.1f} s"
            reason = trial.reason and f"  [{' '.join(trial.reason.split())}]"
            print(f"{seed:4} {trial.verdict:14} {work} {trial.ending}  {kinds}{reason}", flush=True)
        if agreed:
            agreements.setdefault(agreed, []).append(seed)
    for method, table in zip(arguments.methods, tables, strict=True):
        summarise(method or "default settings", table)
    if agreements:
        print("\nthe two methods")
    for agreed, found in sorted(agreements.items()):
        print(f"{agreed}: {len(found)} ", *(() if agreed in (AGREE, "only one applies") else found))
    return int(not all(map(passes, tables)))


if __name__ == "__main__":
    sys.exit(main())

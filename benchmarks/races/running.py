"""Runs ocp-saddle or a peer against the clock. All times are CPU seconds."""

import argparse
import json
import os
import signal
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

import ocp_saddle as ocp

PEERS = Path(__file__).resolve().parents[1] / "comparison"
# Enough steps of a tiny problem to compile the forms that only later steps need.
WARM_UP = {"max_outer": 12, "verbose": False}


@dataclass
class Run:
    result: Any
    seconds: float

    def __str__(self) -> str:
        result, work = self.result, Counter()
        for step in result.history:
            work[step.solver or "the steps' solver"] += sum(step.inner_iterations)
        ending = [getattr(result, name, "") for name in ("method", "status")]
        words = [" ".join(ending).strip(), f"{result.outer_iterations} steps"]
        words += [f"{count} iterations of {solver}" for solver, count in work.items()]
        words += [] if result.converged else [result.message]
        return (
            f"J = {result.objective:.9g} in {self.seconds:.2f} s ({'; '.join(filter(None, words))})"
        )


@dataclass
class PeerRun:
    objective: float
    seconds: float
    work: str

    def __str__(self) -> str:
        return f"J = {self.objective:.9g} in {self.seconds:.2f} s ({self.work})"


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = process_time()
    return function(*arguments), process_time() - began


def solve(problem: Any, limit: float = 0.0, **settings: Any) -> Run:
    """After `limit` seconds, if that is not zero, the solver is interrupted as by Ctrl-C."""
    expired = []

    def interrupt(*_: Any) -> None:
        expired.append(True)
        signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, limit)
    began = process_time()
    try:
        result = problem.solve(**settings)
    except ocp.ConvergenceError as error:
        if hasattr(error, "signal") and not expired:
            raise
        result = error.result
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0.0)
    return Run(result, process_time() - began)


def run_peer(python: Path, script: str, case: str, **arrays: Any) -> PeerRun:
    """Runs a script of `comparison` in another conda environment."""
    prefix = python.absolute().parents[1]
    environment = {name: os.environ[name] for name in ("HOME", "TMPDIR") if name in os.environ} | {
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.defpath}",
        "CONDA_PREFIX": str(prefix),
        "PKG_CONFIG_PATH": str(prefix / "lib" / "pkgconfig"),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "problem.npz", **arrays)
        command = [python.absolute(), PEERS / script, case, path]
        done = subprocess.run(
            command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True
        )
    return PeerRun(**json.loads(done.stdout.splitlines()[-1]))


def parser(description: str, cases: Mapping[str, Any], patience: float) -> argparse.ArgumentParser:
    def case(name: str) -> str:
        if name not in cases:
            raise ValueError(name)
        return name

    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = found.add_argument
    add("cases", nargs="*", type=case, metavar="CASE", help=", ".join(cases))
    add("--size", type=int, metavar="N", help="in place of each case's own")
    add(
        "--patience", type=float, default=patience, help=f"stop at this ratio of times ({patience})"
    )
    add("--peer-python", type=Path, metavar="FILE", help="also run the peer, with this Python")
    add("--method", choices=["auto", "homotopy", "reduced"])
    add("--verbose", action="store_true", help="show the solver's steps")
    return found


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: vars(arguments)[name] for name in ("method", "verbose") if vars(arguments)[name]}

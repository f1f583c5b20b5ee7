"""Runs one measurement in a process of its own, so that its peak memory is its own too."""

import importlib
import json
import os
import platform
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
OUT_OF_TIME = -signal.SIGALRM

Figures = dict[str, Any]


def isolated(function: Callable[..., Figures], *arguments: Any, ranks: int = 1) -> Figures | None:
    """`function(*arguments)` plus its peak `megabytes` on rank 0, or None if it ran out of time.

    The caller must not have started MPI.
    """
    module = Path(function.__code__.co_filename).resolve().relative_to(ROOT).with_suffix("")
    call = json.dumps([".".join(module.parts), function.__name__, arguments])
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > 2 else None
    done = subprocess.run(
        [*launcher, sys.executable, "-m", "benchmarks.measuring", call],
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
    )
    if done.returncode == OUT_OF_TIME:
        return None
    done.check_returncode()
    return dict(json.loads(done.stdout.splitlines()[-1]))


class Stopwatch:
    """Times its body, less the calls that are left out. Past `limit`, the process ends."""

    def __init__(self, limit: float = 0.0) -> None:
        self._limit, self._left_out, self.seconds = limit, 0.0, 0.0

    def __enter__(self) -> "Stopwatch":
        signal.setitimer(signal.ITIMER_REAL, self._limit)
        self._began = time.perf_counter()
        return self

    def __exit__(self, *error: object) -> None:
        self.seconds = time.perf_counter() - self._began - self._left_out
        signal.setitimer(signal.ITIMER_REAL, 0.0)

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._left_out += time.perf_counter() - began

    def leaving_out(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def untimed(*arguments: Any, **keywords: Any) -> Any:
            with self.paused():
                return function(*arguments, **keywords)

        return untimed


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _serve(call: str) -> None:
    module, name, arguments = json.loads(call)
    figures = getattr(importlib.import_module(module), name)(*arguments)
    if importlib.import_module("mpi4py.MPI").COMM_WORLD.rank == 0:
        print(json.dumps(figures | {"megabytes": peak_megabytes()}))


if __name__ == "__main__":
    _serve(sys.argv[1])

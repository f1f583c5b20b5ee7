"""A line on standard error for each finished cell."""

import sys
import time
from collections.abc import Iterable

from .rows import Row

_SHOWN = ("level", "k", "alpha", "lambda", "chebyshev_steps", "preconditioner", "iterations")


def collect(rows: Iterable[Row], total: int) -> list[Row]:
    began, finished = time.perf_counter(), []
    for row in rows:
        finished.append(row)
        case = ", ".join(f"{key} {row[key]}" for key in _SHOWN if key in row)
        minutes, seconds = divmod(round(time.perf_counter() - began), 60)
        position = f"{len(finished):{len(str(total))}}/{total}"
        print(f"[{position}] {minutes:2}:{seconds:02}  {case}", file=sys.stderr, flush=True)
    return finished

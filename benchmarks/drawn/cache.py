"""Keeps Ipopt's optima between runs, for as long as their problems stay the same."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .problems import Drawn
from .reference import optimum

# isort: split
import dolfinx


def reference_objective(seed: int, drawn: Drawn, path: Path | None) -> float:
    key = f"{dolfinx.__version__}/{seed}"  # releases differ in their quadrature rules
    mark, entry = fingerprint(drawn), load(path).get(key)
    if entry is None or not np.allclose(entry["fingerprint"], mark, rtol=1e-7, atol=0):
        outcome = optimum(drawn)
        entry = {"objective": outcome.objective, "steps": outcome.iterations, "fingerprint": mark}
        if path is not None:
            draft = path.with_name(f"{path.name}.{os.getpid()}")
            draft.write_text(json.dumps(load(path) | {key: entry}))
            draft.replace(path)
    return float(entry["objective"])


def load(path: Path | None) -> dict[str, Any]:
    return json.loads(path.read_text()) if path is not None and path.exists() else {}


def fingerprint(drawn: Drawn) -> list[float]:
    discrete = drawn.discrete
    parts = (
        drawn.guess,
        drawn.feasible,
        *discrete.bounds(),
        discrete.stiffness(drawn.feasible).data,
    )
    sums = [float(np.abs(part[np.isfinite(part)]).sum()) for part in parts]
    return [*sums, *(discrete.objective(drawn.feasible + i * drawn.unit) for i in (0, 1))]

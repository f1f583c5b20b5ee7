"""The words above a picture."""

import textwrap
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx.fem import Constant

from ..solution import Solution
from .panels.style import literal

_MOST_CONSTRAINTS = 3  # more do not fit in a line


def title(result: Solution, parameters: Mapping[str, Any]) -> str:
    verdict = "converged" if result.converged else "NOT CONVERGED"
    outcome = f"{verdict}: objective {result.objective:.8g}, residual {result.residual:.1e}"
    if result.status == "acceptable":
        outcome = f"{result.ending}: objective {result.objective:.8g}"
    if result.is_simulation:
        outcome = "simulation" + f": objective {result.objective:.8g}" * bool(
            len(result.term_values)
        )
    if result.experiments is not None:
        shown = result.experiments - 1 if result.experiment is None else result.experiment
        outcome += f"; experiment {shown} of 0, ..., {result.experiments - 1}"
    # No-break spaces keep a name with its value.
    pairs = (f"{name} = {_text(value)}".replace(" ", "\xa0") for name, value in parameters.items())
    lines = textwrap.wrap(", ".join(pairs), 130, max_lines=2, break_on_hyphens=False)
    return literal("\n".join([*lines, outcome, *_constraints(result)]).replace("\xa0", " "))


def _constraints(result: Solution) -> list[str]:
    if result.is_simulation:
        return []
    pairs = zip(result.constraint_values, result.constraint_multipliers, strict=True)
    texts = [f"{value:.6g} at the price {price:.3g}" for value, price in pairs]
    if len(texts) > _MOST_CONSTRAINTS:
        priced = np.count_nonzero(result.constraint_multipliers)
        return [f"{len(texts)} constraints, {priced} of them with a price"]
    return [f"constraint{'s' * (len(texts) > 1)}: {'; '.join(texts)}"] if texts else []


def time_caption(time: float) -> str:
    return f"t = {time:.4g}"


def _text(value: Any) -> str:
    if isinstance(value, Constant):
        value = value.value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.6g}"
    text = " ".join(str(value).split())
    return text if len(text) <= 40 else text[:37] + "..."

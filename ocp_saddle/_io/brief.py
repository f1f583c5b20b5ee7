"""A result in a few lines of text, for a terminal or a notebook."""

import base64
from html import escape
from io import BytesIO
from typing import Any

import numpy as np

from .output.arrays import controls, is_constant
from .plot import plot
from .solution import Solution

_MOST_ENTRIES = 12  # of a Constant; summary.json has all
_AT_BOUND = {1: " (at the upper bound)", -1: " (at the lower bound)"}


def constant_lines(result: Solution) -> list[str]:
    """A line for each control that is a Constant. Collective."""
    about, lines = result.description, []
    for index, (control, _, active) in enumerate(controls(result)):
        if not is_constant(control):
            continue
        errors = None if result.deviations is None else result.deviations[index].value
        name, last = about.control_names[index], _entries(control.value, active.value, errors)
        if result.times is None or about.steady[index]:
            lines.append(f"{name} = {last}")
            continue
        steps = [controls(result.at(n))[index][0].value for n in range(1, len(result.times))]
        span = f"between {np.min(steps):.6g} and {np.max(steps):.6g}"
        lines.append(f"{name} is {span}, and ends at {last}")
    return lines


def for_notebook(result: Solution) -> dict[str, Any]:
    """The summary and the picture, by MIME type."""
    lines = _outcome(result)
    # Sampling is collective, but a notebook may show the result of one rank alone.
    if result.state.function_space.mesh.comm.size > 1:
        return {"text/plain": "\n".join(lines)}
    text, file = "\n".join(lines + constant_lines(result)), BytesIO()
    plot(result).savefig(file, format="png")
    png = base64.b64encode(file.getvalue()).decode()
    image = f'<img src="data:image/png;base64,{png}" alt="the result" style="max-width: 100%">'
    return {"text/plain": text, "text/html": f"<pre>{escape(text)}</pre>{image}", "image/png": png}


def _outcome(result: Solution) -> list[str]:
    if result.is_simulation:
        has_objective = np.isfinite(result.objective)
        return [result.message, *[f"objective {result.objective:.9g}"] * bool(has_objective)]
    steps = f"{result.outer_iterations} step{'s' * (result.outer_iterations != 1)}"
    return [
        result.message if result.converged else f"NOT CONVERGED: {result.message}",
        f"objective {result.objective:.9g}, after {steps} and {result.seconds:.2f} s",
        *(f"note: {note}" for note in result.notes),
    ]


def _entries(values: np.ndarray, active: np.ndarray, errors: np.ndarray | None) -> str:
    def remark(i: int) -> str:
        spread = "" if errors is None else f" +/- {errors.flat[i]:.3g}"
        return _AT_BOUND.get(active.flat[i], spread)

    shown = range(min(values.size, _MOST_ENTRIES))
    text = ", ".join(f"{values.flat[i]:.6g}{remark(i)}" for i in shown)
    more = f", ... ({values.size} entries)" * (values.size > _MOST_ENTRIES)
    return f"[{text}{more}]" if values.ndim else text

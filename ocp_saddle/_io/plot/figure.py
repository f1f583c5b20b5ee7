"""The picture's layout and title. Only rank 0 imports this, and with it Matplotlib."""

import textwrap
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from dolfinx.fem import Constant
from matplotlib.figure import Figure

from ..solution import Solution
from .convergence_panel import draw_convergence
from .curve_panel import draw_curve
from .field_panels import draw_image, draw_surface
from .sampling import Image
from .style import literal
from .view import View


def draw(result: Solution, state: View, control: View, parameters: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(14, 4.8), dpi=110, layout="constrained")  # no pyplot, so no screen
    figure.get_layout_engine().set(wspace=0.06)
    _draw_view(figure, 1, state)
    _draw_view(figure, 2, control)
    draw_convergence(figure.add_subplot(1, 3, 3), result.history)
    figure.suptitle(_title(result, parameters))
    return figure


def _draw_view(figure: Figure, place: int, view: View) -> None:
    samples, title = view.samples, view.title
    if isinstance(samples, Image):
        draw_image(axes := figure.add_subplot(1, 3, place), samples, view.bounds)
        title += "" if samples.level is None else f", slice z = {samples.level:.3g}"
    elif samples.corners.shape[1] == 3:
        draw_surface(axes := figure.add_subplot(1, 3, place, projection="3d"), samples, view.bounds)
    else:
        draw_curve(axes := figure.add_subplot(1, 3, place), samples, view.bounds)
    axes.set_title(title)


def _title(result: Solution, parameters: Mapping[str, Any]) -> str:
    verdict = "converged" if result.converged else "NOT CONVERGED"
    outcome = f"{verdict}: objective {result.objective:.8g}, residual {result.residual:.1e}"
    # No-break spaces keep a name with its value.
    pairs = (f"{name} = {_text(value)}".replace(" ", "\xa0") for name, value in parameters.items())
    lines = textwrap.wrap(", ".join(pairs), 130, max_lines=2, break_on_hyphens=False)
    return literal("\n".join([*lines, outcome]).replace("\xa0", " "))


def _text(value: Any) -> str:
    if isinstance(value, Constant):
        value = value.value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{float(value):.6g}"
    text = " ".join(str(value).split())
    return text if len(text) <= 40 else text[:37] + "..."

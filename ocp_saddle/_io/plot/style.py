"""What the panels share: the colours of the bounds, the colour bar and the legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from .bounds import Range

# By the sign of the active set.
NAMES = {1: "upper bound", -1: "lower bound"}
COLOURS = {1: "#e4002b", -1: "#111111"}


def limits(values: np.ndarray, bounds: dict[int, Range]) -> tuple[float, float]:
    """Those of the values, widened to a bound that is near. A far one would flatten the field."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-10 * abs(high):  # constant: do not magnify the rounding errors
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    reach = 0.25 * (high - low)
    near = [x for bound in bounds.values() for x in bound if low - reach <= x <= high + reach]
    return min([low, *near]), max([high, *near])


def colour_scale(axes: Any, values: np.ndarray, bounds: dict[int, Range]) -> ScalarMappable:
    """Add a colour bar. A bound is written at its end, and marked beside it where it lies."""
    low, high = limits(values, bounds)
    colours = ScalarMappable(Normalize(low, high), "viridis")
    bar = axes.figure.colorbar(colours, ax=axes, shrink=0.8, pad=0.07)
    bar.formatter.set_useOffset(False)
    for sign, bound in bounds.items():
        style = {"color": COLOURS[sign], "clip_on": False}
        # An empty line in the layout would count as a point in the figure's corner.
        beside = {"transform": bar.ax.get_yaxis_transform(), "in_layout": False, **style}
        marks = [x for x in set(bound) if low <= x <= high]
        bar.ax.plot([-0.3] * len(marks), marks, ">", markersize=7, **beside)
        if bound.varies and bound.least < high and bound.most > low:
            bar.ax.plot([-0.3, -0.3], np.clip(bound, low, high), linewidth=2, **beside)
        bar.ax.annotate(
            f"{'≤' if sign > 0 else '≥'} {bound}",
            (0.5, max(sign, 0)),
            xytext=(0, 15 if sign > 0 else -9),  # above the exponent of the ticks
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="bottom" if sign > 0 else "top",
            **style,
        )
    return colours


def legend(axes: Any, more: Sequence[Any] = ()) -> None:
    if handles := [*axes.get_legend_handles_labels()[0], *more]:
        axes.legend(
            handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncol=2, frameon=False
        )


def runs(keys: np.ndarray, continues: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last index of each unbroken run of equal keys."""
    first = np.flatnonzero(~(np.append(False, keys[1:] == keys[:-1]) & continues))
    return first, np.append(first[1:], len(keys)) - 1


def literal(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")

"""What the panels share: the colours of the bounds, the colour bar and the legend."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation

from ..samples.bounds import Range

# By the sign of the active set.
NAMES = {1: "upper bound", -1: "lower bound"}
COLOURS = {1: "#e4002b", -1: "#111111"}
SHADES = {sign: {"facecolor": colour, "alpha": 0.16} for sign, colour in COLOURS.items()}

ZERO, ZERO_NAME = "#e3e3e3", "exactly zero"
ZERO_SHADE = {"facecolor": "none", "edgecolor": "0.72", "hatch": "....", "linewidth": 0}
# For components: none is near the colour of a bound.
LINES = ("#1f77b4", "#e08a00", "#2ca02c", "#9467bd", "#17becf", "#8c564b", "#e377c2", "#bcbd22")
_SHORT = 7  # four legend entries of so many characters fit below a panel


def limits(
    values: np.ndarray, bounds: dict[int, Range], reach: float = 0.25
) -> tuple[float, float]:
    """Those of the values, widened to a bound within `reach` times their range.

    A farther one would flatten the field.
    """
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-10 * abs(high):  # constant: do not magnify the rounding errors
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    reach *= high - low
    near = [x for bound in bounds.values() for x in bound if low - reach <= x <= high + reach]
    return min([low, *near]), max([high, *near])


def mark_bounds(bar: Any, bounds: dict[int, Range]) -> None:
    """A bound is written at the end of the colour bar, and marked beside it where it lies."""
    low, high = bar.norm.vmin, bar.norm.vmax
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


def padded(low: float, high: float, share: float = 0.06) -> tuple[float, float]:
    return low - share * (high - low), high + share * (high - low)


def bound_key(sign: int, bound: Range, **style: Any) -> Line2D:
    label = f"{NAMES[sign]} {bound}"
    return Line2D([], [], linestyle="--", color=COLOURS[sign], label=label, **style)


def zero_key() -> Patch:
    return Patch(facecolor=ZERO, edgecolor="0.6", label=ZERO_NAME)


def shade(axes: Any, starts: np.ndarray, ends: np.ndarray, style: dict[str, Any]) -> None:
    """Stretches of a graph, over its whole height."""
    if len(starts):
        spans = np.column_stack([starts, ends - starts])
        axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)


def legend(
    axes: Any, handles: Sequence[Any], columns: int = 2, drop: float = 0.45, note: str = ""
) -> None:
    """Below the axes: by `drop` inches, unless Matplotlib chooses their size."""
    place: dict[str, Any] = {"bbox_to_anchor": (0.5, -0.14)}
    if not axes.figure.get_layout_engine():
        below = axes.transAxes + ScaledTranslation(0, -drop, axes.figure.dpi_scale_trans)
        place = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below, "columnspacing": 1.2}
    if all(len(handle.get_label()) <= _SHORT for handle in handles):
        columns = max(columns, 4)
    if handles or note:
        place["title"] = note or None
        axes.legend(handles=handles, loc="upper center", ncol=columns, frameon=False, **place)


def runs(keys: np.ndarray, continues: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last index of each unbroken run of equal keys."""
    first = np.flatnonzero(~(np.append(False, keys[1:] == keys[:-1]) & continues))
    return first, np.append(first[1:], len(keys)) - 1


def literal(text: str) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return text.replace("$", r"\$")


def line_colour(component: int) -> str:
    return LINES[component % len(LINES)]

"""The panel that shows a Constant, or the extremes of a field, against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..samples.subjects import ACTIVE, BOUND, VALUE
from ..samples.view import View
from .style import (
    COLOURS,
    LINES,
    NAMES,
    bound_key,
    legend,
    limits,
    line_colour,
    literal,
    padded,
    runs,
)

_MOST_STAIRS = 65  # more would look like a frayed line


def draw_history(axes: Any, view: View, times: np.ndarray, marked: Sequence[int] = ()) -> None:
    """A thin line stands at each of the `marked` steps."""
    ends, is_constant = view.extremes.copy(), view.kind == "constant"
    # A control holds from the time before its step, and so does a bound.
    ends[0] = np.where(np.isnan(ends[0]), ends[1], ends[0])
    style = {"drawstyle": "steps-pre"} if is_constant and len(times) <= _MOST_STAIRS else {}
    keys = []
    for i, name in enumerate(view.component_names):
        least, most = ends[:, i, VALUE].T
        line = {"color": line_colour(i), "linewidth": 1.8}
        axes.plot(times, most, zorder=3, **line, **style)
        if not is_constant:
            axes.plot(times, least, zorder=3, **line)
            axes.fill_between(times, least, most, color=line_colour(i), alpha=0.13, linewidth=0)
        if 1 < view.components <= len(LINES):
            keys.append(Line2D([], [], label=name, **line))
    for sign, bound in view.bounds.items():
        curves = ends[:, :, BOUND[sign]].reshape(len(times), -1)
        _, distinct = np.unique(np.nan_to_num(curves), axis=1, return_index=True)
        axes.plot(times, curves[:, distinct], "--", color=COLOURS[sign], zorder=4, **style)
        keys.append(bound_key(sign, bound))
    for sign in COLOURS:
        held = (sign * ends[1:, :, ACTIVE] > 0.5).any(axis=(1, 2))
        if held.any():
            first, last = (index[held[index]] for index in runs(held))
            _mark_steps(axes, times[first], times[last + 1], sign)
            keys.append(Patch(label=f"{NAMES[sign]} active", facecolor=COLOURS[sign], alpha=0.45))
    for n in marked:
        axes.axvline(times[n], color="0.8", linewidth=0.7, zorder=0)
    axes.set(xlim=times[[0, -1]], ylim=padded(*limits(ends[:, :, VALUE], view.bounds), 0.1))
    axes.set(xlabel="t", title=literal(view.name) + ", least and greatest" * (not is_constant))
    axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    legend(axes, keys)


def _mark_steps(axes: Any, starts: np.ndarray, ends: np.ndarray, sign: int) -> None:
    """A band along the panel's edge: both bounds are often active at once, in different places."""
    spans, band = np.column_stack([starts, ends - starts]), (0.96 if sign > 0 else 0.0, 0.04)
    style = {"facecolor": COLOURS[sign], "alpha": 0.45}
    axes.broken_barh(spans, band, transform=axes.get_xaxis_transform(), **style)

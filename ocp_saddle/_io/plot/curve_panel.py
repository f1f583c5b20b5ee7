"""The panel that shows a field as a graph, between its bounds."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from .bounds import Range
from .curve import Curve, unroll
from .pieces import Pieces
from .style import COLOURS, NAMES, legend, limits, literal, runs

_FIELD, _ACTIVE, _BOUND = 0, 1, {-1: 2, 1: 3}  # columns of the values
_NARROWEST_NAMED = 0.025  # of the panel's width
_CHARACTERS_ACROSS = 50


def draw_curve(axes: Any, pieces: Pieces, bounds: dict[int, Range]) -> None:
    curve, are_points = unroll(pieces), pieces.corners.shape[1] == 1
    axes.plot(*_line(curve, _FIELD), "o" if are_points else "-", linewidth=2, zorder=3)
    handles = []
    for sign, bound in bounds.items():
        style = {"marker": "_", "markersize": 22} if are_points else {}
        label = f"{NAMES[sign]} {bound}"
        axes.plot(*_line(curve, _BOUND[sign]), "--", color=COLOURS[sign], label=label, **style)
    drawn = curve.positions[np.isfinite(curve.values[:, :, _FIELD]).any(axis=1)]
    drawn = drawn if drawn.size and not are_points else curve.positions
    left, right = drawn.min(), drawn.max()
    margin = (0.08 if are_points else 0.02) * (right - left)
    for sign, colour in COLOURS.items():
        starts, ends = _active_stretches(curve, sign, margin / 2 if are_points else 0.0)
        if len(starts):
            shade = {"facecolor": colour, "alpha": 0.16}
            spans = np.column_stack([starts, ends - starts])
            axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **shade)
            handles.append(Patch(label=f"{NAMES[sign]} active", **shade))
    low, high = limits(curve.values[:, :, _FIELD], bounds)
    axes.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
    axes.set(xlim=(left - margin, right + margin), xlabel=curve.axis)
    axes.locator_params(axis="x", nbins=6)
    _name_groups(axes, curve, pieces.names, left, right)
    legend(axes, handles)


def _line(curve: Curve, column: int) -> tuple[np.ndarray, np.ndarray]:
    """One line through all segments, with NaN where it breaks."""
    breaks = 2 * np.flatnonzero(~curve.continues)
    x, y = curve.positions.ravel(), curve.values[:, :, column].ravel()
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)


def _active_stretches(curve: Curve, sign: int, widening: float) -> tuple[np.ndarray, np.ndarray]:
    """An active node holds the near half of each of its segments."""
    start, end = curve.positions.T
    middle = (start + end) / 2
    starts, ends = (np.column_stack(pair).ravel() for pair in ((start, middle), (middle, end)))
    held = sign * curve.values[:, :, _ACTIVE].ravel() > 0.5
    first, last = runs(held, np.column_stack([curve.continues, np.ones(len(start), bool)]).ravel())
    return starts[first[held[first]]] - widening, ends[last[held[first]]] + widening


def _name_groups(axes: Any, curve: Curve, names: dict[int, str], left: float, right: float) -> None:
    """Each stretch of the boundary gets its groups' names above the panel."""
    first, last = runs(curve.labels, curve.continues)
    starts, ends = np.clip([curve.positions[first, 0], curve.positions[last, 1]], left, right)
    shares = (ends - starts) / (right - left)
    if not shares.any():  # points
        shares = np.ones(len(first))
    elif curve.axis != "x":
        cuts = starts[(starts > left) & (starts < right)]
        axes.vlines(cuts, 0, 1, transform=axes.get_xaxis_transform(), color="0.6", linewidth=0.6)
    named = np.isin(curve.labels[first], list(names)) & (shares >= _NARROWEST_NAMED)
    if named.any():
        texts = [literal(names[label]) for label in curve.labels[first[named]]]
        fit = (np.array(list(map(len, texts))) <= _CHARACTERS_ACROSS * shares[named]).all()
        top = axes.secondary_xaxis("top")
        top.set_xticks((starts + ends)[named] / 2, texts, rotation=0 if fit else 90)
        top.tick_params(length=0)

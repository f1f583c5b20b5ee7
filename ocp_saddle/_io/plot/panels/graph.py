"""The panel that shows a field as a graph, between its bounds."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..samples.pieces import Pieces, column
from ..samples.subjects import ACTIVE, BOUND, VALUE
from ..samples.view import View
from .panel import Panel
from .sensors import mark_sensors, sensor_key
from .style import (
    COLOURS,
    NAMES,
    SHADES,
    ZERO_NAME,
    ZERO_SHADE,
    bound_key,
    limits,
    line_colour,
    literal,
    padded,
    runs,
    shade,
)
from .unrolling import Curve, unroll

_NARROWEST_NAMED = 0.025  # of the panel's width
_CHARACTERS_ACROSS = 50


class CurvePanel(Panel):
    def __init__(self, view: View) -> None:
        super().__init__(view)
        self._curve = curve = unroll(view.samples, whole=view.plain)
        self._are_points = are_points = view.samples.corners.shape[1] == 1
        self._bound_style = {"marker": "_", "markersize": 22} if are_points else {}
        drawn = curve.positions[np.isfinite(column(curve.values, VALUE)).any(axis=(1, 2))]
        drawn = drawn if drawn.size and not are_points else curve.positions
        self._left, self._right = drawn.min(), drawn.max()
        self._margin = (0.08 if are_points else 0.02) * (self._right - self._left)
        self._sensors = view.sensors if curve.axis == "x" else None
        self._values = np.concatenate([frame.values[frame.shown] for frame in view.frames])

    def paint(self, axes: Any, samples: Pieces) -> None:
        curve, marker = unroll(samples, whole=self.view.plain), "o" if self._are_points else "-"
        for i, values in enumerate(column(curve.values, VALUE).transpose(2, 0, 1)):
            axes.plot(*_line(curve, values), marker, color=line_colour(i), linewidth=2, zorder=3)
        for sign in self.view.bounds:
            for values in column(curve.values, BOUND[sign]).transpose(2, 0, 1):
                axes.plot(*_line(curve, values), "--", color=COLOURS[sign], **self._bound_style)
        widening = self._margin / 2 if self._are_points else 0.0
        for sign in COLOURS:
            held = (sign * column(curve.values, ACTIVE) > 0.5).any(axis=2)
            shade(axes, *_stretches(curve, held, widening), SHADES[sign])
        if self.view.sparse:
            zero = (column(curve.values, VALUE) == 0).all(axis=(1, 2))
            shade(axes, *_stretches(curve, np.repeat(zero, 2), widening), ZERO_SHADE)
        if self._sensors is not None:
            x = self._sensors[:, 0]
            for values in column(curve.values, VALUE).transpose(2, 0, 1):
                mark_sensors(axes, x, np.interp(x, curve.positions.ravel(), values.ravel()))

    def decorate(self, axes: Any) -> None:
        left, right = self._left, self._right
        axes.set_ylim(padded(*limits(column(self._values, VALUE), self.view.bounds)))
        axes.set(xlim=(left - self._margin, right + self._margin), xlabel=self._curve.axis)
        axes.locator_params(axis="x", nbins=6)
        _name_groups(axes, self._curve, self.view.samples.names, left, right)

    def keys(self) -> list[Any]:
        view = self.view
        keys = [
            Line2D([], [], color=line_colour(i), linewidth=2, label=name)
            for i, name in enumerate(view.component_names if view.components > 1 else [])
        ]
        keys += [bound_key(sign, bound, **self._bound_style) for sign, bound in view.bounds.items()]
        for sign in COLOURS:
            if (sign * column(self._values, ACTIVE) > 0.5).any():
                keys.append(Patch(label=f"{NAMES[sign]} active", **SHADES[sign]))
        if view.sparse:
            keys.append(Patch(label=ZERO_NAME, **ZERO_SHADE))
        return keys + [sensor_key()] * (self._sensors is not None)


def _line(curve: Curve, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One line through all segments, with NaN where it breaks."""
    breaks = 2 * np.flatnonzero(~curve.continues)
    x, y = curve.positions.ravel(), values.ravel()
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan)


def _stretches(curve: Curve, held: np.ndarray, widening: float) -> tuple[np.ndarray, np.ndarray]:
    """A node that is `held`, by segment and end, holds the near half of each of its segments."""
    start, end = curve.positions.T
    middle = (start + end) / 2
    starts, ends = (np.column_stack(pair).ravel() for pair in ((start, middle), (middle, end)))
    held = held.ravel()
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
    telling = [label for label, name in names.items() if name != "boundary"]  # the title says that
    named = np.isin(curve.labels[first], telling) & (shares >= _NARROWEST_NAMED)
    if named.any():
        texts = [literal(names[label]) for label in curve.labels[first[named]]]
        fit = (np.array(list(map(len, texts))) <= _CHARACTERS_ACROSS * shares[named]).all()
        top = axes.secondary_xaxis("top")
        top.set_xticks((starts + ends)[named] / 2, texts, rotation=0 if fit else 90)
        top.tick_params(length=0)

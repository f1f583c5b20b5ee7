"""The panel that shows the entries of a Constant as bars, between their bounds."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..samples.subjects import ACTIVE, BOUND, VALUE
from ..samples.view import View
from .style import COLOURS, limits, line_colour, literal, padded

_MOST_LABELLED = 8  # with more entries, their numbers would run into each other
_REACH = 4  # a bar with its number beside it stays readable next to a bound so many times as far
_BAR, _HALF_DASH = 0.6, 0.44  # of the distance between entries


def constant_width(view: View) -> float:
    """In inches."""
    return float(np.clip(0.7 * view.components, 1.0, 5.0))


def draw_constant(axes: Any, view: View) -> None:
    (entries,) = view.samples
    values, places = entries[:, VALUE], np.arange(len(entries))
    heights, errors = np.where(np.isfinite(values), values, 0), view.errors
    bars = axes.bar(places, heights, _BAR, color=line_colour(0), yerr=errors, capsize=4)
    tips = values if errors is None else [values - errors, values + errors]
    low, high = limits(np.append(tips, 0.0), view.bounds, _REACH)
    for sign, colour in COLOURS.items():
        held = sign * entries[:, ACTIVE] > 0.5
        for place in places[held]:
            bars[place].set(hatch="///" if sign > 0 else "\\\\\\", edgecolor=colour)
            bars[place].set_facecolor("#a9cce6")
        bounded = places[np.isfinite(bound := entries[:, BOUND[sign]])]
        ends = bounded - _HALF_DASH, bounded + _HALF_DASH
        widths = np.where(held[bounded], 3.0, 1.5)
        axes.hlines(bound[bounded], *ends, colors=colour, linewidths=widths, zorder=3)
    axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    room = 0.13 if errors is None else 0.2  # for one line of text, or two
    axes.set(xlim=(-0.65, len(entries) - 0.35), ylim=padded(low, high, room))
    if len(entries) > _MOST_LABELLED:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        axes.set_xticks(*((places, view.component_names) if len(entries) > 1 else ([],)))
        texts = [f"{value:.4g}" for value in values]
        for place, error in enumerate(() if errors is None else errors):
            texts[place] += f"\n± {error:.2g}" * bool(error)
        axes.bar_label(bars, texts, padding=3, bbox={"color": "white", "alpha": 0.8, "pad": 0.5})
    axes.set_title(literal(view.name))
    axes.yaxis.set_major_formatter("{x:.3g}")  # a common exponent would run into the title
    _write_bounds(axes, view)


def _write_bounds(axes: Any, view: View) -> None:
    """Below the panel, as a far bound has no place in it."""
    for line, (sign, bound) in enumerate(sorted(view.bounds.items(), reverse=True)):
        axes.annotate(
            f"{'≤' if sign > 0 else '≥'} {bound}",
            (0.5, 0),
            xytext=(0, -24 - 14 * line),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="center",
            va="top",
            color=COLOURS[sign],
        )

"""What a picture shows, and where. Only rank 0 imports this, and with it Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from ..solution import Solution
from .blocks import (
    constants_block,
    graph_block,
    graph_height,
    in_rows,
    panel_block,
    panel_for,
    split,
    strip_block,
)
from .layout import Block, Picture, arrange, new_figure
from .panels.convergence import draw_convergence
from .panels.history import draw_history
from .panels.panel import ColouredPanel
from .panels.sensors import by_field, draw_fit
from .panels.style import legend
from .samples.view import View
from .title import time_caption, title

_DPI = 110
# In inches.
_LOW_GRAPH = 2.2
_STRIP_BESIDE_GRAPH, _STRIP_ABOVE_GRAPHS = 9.9, 12.2

_CONSTANTS_TOGETHER = 4
_NEARLY_SQUARE = 0.8  # a narrower image always has room on its left


def draw(
    result: Solution,
    views: Sequence[View],
    parameters: Mapping[str, Any],
    steps: Sequence[int] = (),
) -> Figure:
    """The views that vary have a frame for each of `steps`."""
    if views[0].plain:
        return _draw_plain(result, views, parameters)
    figure = new_figure(_DPI)
    times: Any = result.times
    series = [view for view in views if view.varies and view.kind != "constant"]
    blocks = _single_blocks(figure, result, views)
    # Beside the snapshots, the extremes would leave the last row half empty.
    below = len(blocks) + len(series) <= 3
    rows = []
    for view in series:
        captions = [time_caption(times[n]) for n in steps]
        room = _STRIP_ABOVE_GRAPHS if below else _STRIP_BESIDE_GRAPH
        strip = strip_block(figure, panel_for(view), captions, room)
        height = blocks[-1].height if below and blocks else max(strip.height, _LOW_GRAPH)
        history = graph_block(figure, height=height)
        draw_history(history.add(), view, times, steps)
        rows.append([strip] if below else [strip, history])
        if below:
            blocks.insert(len(blocks) if result.is_simulation else -1, history)
    arrange(figure, rows + in_rows(blocks), title(result, parameters))
    return figure


def _single_blocks(figure: Figure, result: Solution, views: Sequence[View]) -> list[Block]:
    """All that has no snapshots: steady fields, Constants, fits and the convergence."""
    panels = [panel_for(view) for view in views if not view.varies and view.kind != "constant"]
    height = graph_height(panels) if panels or result.times is None else _LOW_GRAPH
    blocks = []
    for panel in panels:
        block, axes = panel_block(figure, panel, panels)
        panel.paint(axes, panel.view.samples)
        blocks.append(block)
    constants = [view for view in views if view.kind == "constant"]
    for group in split([view for view in constants if not view.varies], _CONSTANTS_TOGETHER):
        blocks.append(constants_block(figure, group, height))
    for view in constants:
        if view.varies:
            blocks.append(graph_block(figure, height=height))
            draw_history(blocks[-1].add(), view, result.times)
    for fit in by_field(result.description.fits):
        blocks.append(graph_block(figure, height=height))
        draw_fit(blocks[-1].add(), fit, result.times)
    if not result.is_simulation:
        blocks.append(graph_block(figure, height=height))
        draw_convergence(blocks[-1].add(), result.history)
    return blocks


def _draw_plain(result: Solution, views: Sequence[View], parameters: Mapping[str, Any]) -> Figure:
    """One row of panels, whose size does not depend on the domain."""
    fits = by_field(result.description.fits)
    columns = len(views) + len(fits) + 1
    figure = Picture(figsize=(14 * columns / 3, 4.8), dpi=_DPI, layout="constrained")
    figure.get_layout_engine().set(wspace=0.04, w_pad=0.1, h_pad=0.06)
    for place, panel in enumerate(map(panel_for, views), start=1):
        axes = figure.add_subplot(1, columns, place, projection=panel.projection)
        if isinstance(panel, ColouredPanel):
            panel.colour_bar(figure, ax=axes, shrink=0.8, pad=0.07)
        panel.paint(axes, panel.view.samples)
        panel.decorate(axes)
        legend(axes, panel.keys())
        axes.set_title(panel.title)
        if place == 1 and (panel.aspect or 0) > _NEARLY_SQUARE:
            # The layout counts the slack left of an image as margin, and then uses it up.
            axes.set_anchor("W")
    for place, fit in enumerate(fits, start=len(views) + 1):
        draw_fit(figure.add_subplot(1, columns, place), fit, None)
    draw_convergence(figure.add_subplot(1, columns, columns), result.history)
    figure.suptitle(title(result, parameters))
    figure.get_layout_engine().execute(figure)  # after one pass, a tall legend touches the edge
    return figure

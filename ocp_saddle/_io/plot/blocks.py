"""Chooses the panel for a view, and makes the blocks that a figure is laid out from."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

from .layout import Block
from .panels.body import BodyPanel
from .panels.constant import constant_width, draw_constant
from .panels.deformed import DeformedPanel
from .panels.graph import CurvePanel
from .panels.image import ImagePanel
from .panels.panel import ColouredPanel, Panel
from .panels.style import legend
from .panels.surface import SurfacePanel
from .samples.pixels import Image
from .samples.view import View

T = TypeVar("T")

# In inches.
_SIDE = 3.3  # of a square image
_GRAPH_WIDTH, _GRAPH_HEIGHT, _LOWEST_GRAPH = 3.6, 2.9, 2.3
_LONG_WIDTH, _TALLEST = 9.6, 5.5
_STRIP_GAP, _STRIP_GRAPH, _STRIP_TALLEST = 0.24, 1.9, 3.2
_BETWEEN_CONSTANTS = 0.75
_BAR_GAP, _BAR_WIDTH = 0.2, 0.15

_LONG = 2.6  # an image that is wider than high by this factor takes a row of its own
_IN_A_ROW = {4: 2, 7: 4, 8: 4}  # by the number of blocks; otherwise three


def panel_for(view: View) -> Panel:
    if isinstance(view.samples, Image):
        return DeformedPanel(view) if view.kind == "displacement" else ImagePanel(view)
    if view.samples.corners.shape[1] == 3:
        return SurfacePanel(view) if view.plain else BodyPanel(view)
    return CurvePanel(view)


def graph_block(figure: Figure, height: float) -> Block:
    return Block(figure, _GRAPH_WIDTH, height, stretches=True)


def graph_height(panels: Sequence[Panel]) -> float:
    """That of the images beside it, as far as a graph stays readable."""
    heights = [_size(panel.aspect, panels)[1] for panel in panels if panel.aspect]
    return float(np.clip(max(heights, default=_GRAPH_HEIGHT), _LOWEST_GRAPH, _SIDE))


def panel_block(figure: Figure, panel: Panel, panels: Sequence[Panel]) -> tuple[Block, Any]:
    """For one of `panels`, with axes that are ready for a frame to be painted."""
    if panel.aspect is None:
        block = graph_block(figure, height=graph_height(panels))
    else:
        block = Block(figure, *_size(panel.aspect, panels))
    axes = block.add()
    panel.decorate(axes)
    axes.set_title(panel.title)
    _explain(block, axes, panel, labelled=axes.axison)
    return block, axes


def strip_block(figure: Figure, panel: Panel, captions: Sequence[str], room: float) -> Block:
    """All frames side by side, or two by two if they are long, in `room` inches of width."""
    columns = min(len(captions), 2 if (panel.aspect or 1) > _LONG else 4)
    rows = -(-len(captions) // columns)
    width = min((room + _STRIP_GAP) / columns - _STRIP_GAP, room / 2)
    height = min(width / panel.aspect, _STRIP_TALLEST) if panel.aspect else _STRIP_GRAPH
    width = height * panel.aspect if panel.aspect else width
    across, down = width + _STRIP_GAP, height + 0.36  # room for a caption
    block = Block(figure, columns * across - _STRIP_GAP, (rows - 1) * down + height)
    for index, (frame, caption) in enumerate(zip(panel.view.frames, captions, strict=True)):
        row, column = divmod(index, columns)
        box = column * across, (rows - 1 - row) * down, width, height
        axes = block.add(*box)
        panel.decorate(axes)
        panel.paint(axes, frame)
        axes.set_title(caption, fontsize="medium")
        _thin_labels(axes, left=column == 0, bottom=row == rows - 1)
    labelled, above = axes.axison, 72 * block.margins().top + 5
    whole = block.add()
    whole.set_axis_off()
    if label := panel.aspect is None and axes.get_xlabel():
        _share_label(block, whole, label)
    whole.set_title(panel.title, pad=above, y=1)
    _explain(block, whole, panel, labelled)
    return block


def constants_block(figure: Figure, views: Sequence[View], height: float) -> Block:
    """Narrow panels side by side, each on its own scale."""
    widths = [constant_width(view) for view in views]
    lefts = np.cumsum([0, *widths]) + _BETWEEN_CONSTANTS * np.arange(len(views) + 1)
    block = Block(figure, lefts[-1] - _BETWEEN_CONSTANTS, height)
    for view, left, width in zip(views, lefts, widths, strict=False):
        draw_constant(block.add(left, 0, width, height), view)
    return block


def in_rows(blocks: list[Block]) -> list[list[Block]]:
    """Long images first, each in its own row or if they are many in pairs; then all the others."""
    long = [block for block in blocks if block.width == _LONG_WIDTH]
    others = [block for block in blocks if block not in long]
    rows = split(long, 1 if len(long) <= 4 else 2)
    return rows + split(others, _IN_A_ROW.get(len(others), 3))


def split(blocks: list[T], most: int) -> list[list[T]]:
    """Into as few even parts as hold at most so many."""
    if not blocks:
        return []
    parts = np.array_split(np.arange(len(blocks)), -(-len(blocks) // most))
    return [[blocks[i] for i in part] for part in parts]


def _size(aspect: float, panels: Sequence[Panel]) -> tuple[float, float]:
    """Of the same area as a square one, unless it is tall or all of `panels` are long."""
    long = all(panel.aspect > _LONG for panel in panels if panel.aspect)
    width = _LONG_WIDTH if long else min(_SIDE * aspect**0.5, _TALLEST * aspect)
    return width, width / aspect


def _explain(block: Block, axes: Any, panel: Panel, labelled: bool) -> None:
    if isinstance(panel, ColouredPanel):
        bar = block.add(block.width + _BAR_GAP, 0, _BAR_WIDTH, block.height)
        panel.colour_bar(block.figure, cax=bar)
    columns = 2 if block.width < 2 * _SIDE else 6
    legend(axes, panel.keys(), columns, 0.45 if labelled else 0.05, panel.note)


def _thin_labels(axes: Any, left: bool, bottom: bool) -> None:
    axes.tick_params(labelleft=left, labelbottom=bottom)
    axes.locator_params(axis="x", nbins=4)
    if not left:
        axes.set_ylabel("")
        axes.yaxis.offsetText.set_visible(False)
    if not bottom:
        axes.set_xlabel("")


def _share_label(block: Block, whole: Any, label: str) -> None:
    """That of an arc length is too long to stand under each graph."""
    for axes in block.axes:
        axes.set_xlabel("")
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center"}
    whole.annotate(label, (0.5, 0), xytext=(0, -21), va="top", **place)

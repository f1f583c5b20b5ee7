"""Sets blocks of axes in rows, and gives the figure the size that they need. All is in inches.

Matplotlib's own layout starts from the figure's size, and leaves wide gaps around images to scale.
"""

from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

_GAP = 0.2  # between blocks, and around them all
_MOST_STRETCH = 2.0  # a graph grows by at most this factor to fill its row


class Margins(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float


class Picture(Figure):
    """A Figure that needs no screen, and that a notebook shows although pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        file = BytesIO()
        self.savefig(file, format="png")
        return file.getvalue()


def new_figure(dpi: int) -> Figure:
    figure = Picture(dpi=dpi, layout="none")
    FigureCanvasAgg(figure)
    return figure


class Block:
    """Axes that move together. Labels, legends and colour bars may reach beyond its size."""

    def __init__(self, figure: Figure, width: float, height: float, stretches: bool = False):
        self.figure, self.width, self.height, self.stretches = figure, width, height, stretches
        self._parts: list[tuple[Any, np.ndarray]] = []

    @property
    def axes(self) -> list[Any]:
        return [axes for axes, _ in self._parts]

    def add(self, *box: float) -> Any:
        """Axes at (left, bottom, width, height), or else over the whole block."""
        inches = np.array(box or (0, 0, self.width, self.height), dtype=float)
        axes = self.figure.add_axes(self._fractions(inches))
        self._parts.append((axes, inches))
        return axes

    def margins(self) -> Margins:
        """How far all that is drawn reaches beyond the block, before that is placed."""
        renderer = self.figure.canvas.get_renderer()
        drawn = [axes.get_tightbbox(renderer) for axes in self._with_twins()]
        left, bottom, right, top = Bbox.union(drawn).extents / self.figure.dpi
        return Margins(*np.maximum([-left, right - self.width, -bottom, top - self.height], 0))

    def place(self, left: float, bottom: float, width: float) -> None:
        scale = np.array([width / self.width, 1] * 2)
        for axes, inches in self._parts:
            axes.set_position(self._fractions(inches * scale + [left, bottom, 0, 0]))

    def _with_twins(self) -> list[Any]:
        return [x for axes in self.axes for x in axes.get_shared_x_axes().get_siblings(axes)]

    def _fractions(self, inches: np.ndarray) -> tuple[float, ...]:
        return tuple(inches / np.tile(self.figure.get_size_inches(), 2))


def arrange(figure: Figure, rows: list[list[Block]], title: str) -> Any:
    """Returns the title's text. The blocks' top edges line up, and so do like columns."""
    margins = {block: block.margins() for row in rows for block in row}
    heading = figure.suptitle(title, va="top")
    heading_size = heading.get_window_extent(figure.canvas.get_renderer()).size / figure.dpi
    slots = _slots(rows, margins)
    content = max(sum(slots[block][1] + _GAP for block in row) - _GAP for row in rows)
    width = max(content, heading_size[0]) + 2 * _GAP
    above = [max(margins[block].top for block in row) for row in rows]
    below = [max(block.height + margins[block].bottom for block in row) for row in rows]
    height = heading_size[1] + sum(above) + sum(below) + (len(rows) + 2) * _GAP
    figure.set_size_inches(np.ceil(np.array([width, height]) * figure.dpi) / figure.dpi)
    heading.set_y(1 - _GAP / height)
    top = height - heading_size[1] - 2 * _GAP
    for row, over, under in zip(rows, above, below, strict=True):
        spare = content - sum(slots[block][1] + _GAP for block in row) + _GAP
        elastic = sum(block.width for block in row if block.stretches)
        growth = min(spare / elastic, _MOST_STRETCH - 1) if elastic else 0.0
        x = (width - content + spare - growth * elastic) / 2
        for block in row:
            indent, slot = slots[block]
            own = block.width
            if block.stretches:
                slot += growth * block.width
                own = slot - indent - margins[block].right
            block.place(x + indent, top - over - block.height, own)
            x += slot + _GAP
        top -= over + under + _GAP
    return heading


def _slots(
    rows: list[list[Block]], margins: dict[Block, Margins]
) -> dict[Block, tuple[float, float]]:
    """Each block's indent and whole width. Rows of equal length share them, column by column."""
    slots = {}
    for row in rows:
        for index, block in enumerate(row):
            column = [other[index] for other in rows if len(other) == len(row)]
            firsts = [other[0] for other in rows] if index == 0 else column
            indent = max(margins[other].left for other in firsts)
            slots[block] = indent, indent + max(b.width + margins[b].right for b in column)
    return slots

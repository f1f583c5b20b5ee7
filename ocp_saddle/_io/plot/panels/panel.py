"""What a kind of panel offers to the picture and to the animation."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from ..samples.view import View
from .style import limits, literal, mark_bounds


class Panel(ABC):
    """Draws any frame of a view, on scales that hold for all of them."""

    projection: str | None = None
    note = ""  # above the legend
    aspect: float | None = None  # width over height; None for a graph, which takes any shape

    def __init__(self, view: View) -> None:
        self.view = view
        self.title = literal(view.name) + ", on the boundary" * view.on_boundary

    @abstractmethod
    def paint(self, axes: Any, samples: Any) -> None:
        """Add what changes from frame to frame."""

    @abstractmethod
    def decorate(self, axes: Any) -> None:
        """Set what does not: limits, labels and ticks."""

    @abstractmethod
    def keys(self) -> list[Any]:
        """The entries of the legend."""


class ColouredPanel(Panel):
    """Shows a scalar, or a vector's magnitude, by colour."""

    def __init__(self, view: View, sizes: list[np.ndarray]) -> None:
        super().__init__(view)
        finite = (size[np.isfinite(size)] for size in sizes)
        ends = np.array([(x.min(), x.max()) for x in finite if x.size])
        (low, high), palette = limits(ends, view.bounds), "viridis"
        if view.components > 1:
            # Bounds hold for components, so they have no place on a scale of magnitudes.
            low, high, self.note = 0.0, ends.max(initial=0.0) or 1.0, _component_bounds(view)
        elif view.kind == "pressure":
            palette = "coolwarm"
        elif view.sparse and ends.min(initial=0.0) < 0 < ends.max(initial=0.0):
            low, high, palette = min(low, -high), max(high, -low), "RdBu_r"  # pale at zero
        self.colours = ScalarMappable(Normalize(low, high), palette)

    def colour_bar(self, figure: Any, **place: Any) -> None:
        view, bar = self.view, figure.colorbar(self.colours, **place)
        bar.formatter.set_useOffset(False)
        if not figure.get_layout_engine():
            bar.formatter.set_powerlimits((-3, 4))
        if view.components == 1:
            mark_bounds(bar, view.bounds)
        else:
            bar.set_label("speed" if view.kind == "velocity" else "magnitude")


def _component_bounds(view: View) -> str:
    sides = [view.component_bounds(i) for i in range(view.components)]
    named = [(f"{x} component", side) for x, side in zip(view.component_names, sides, strict=True)]
    if all(side == sides[0] for side in sides):
        named = [("each component", sides[0])]
    return "\n".join(
        (f"{side[-1]} ≤ " if -1 in side else "") + name + (f" ≤ {side[1]}" if 1 in side else "")
        for name, side in named
        if side
    )

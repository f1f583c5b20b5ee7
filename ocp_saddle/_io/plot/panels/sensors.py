"""The marks for the points of a misfit."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

_STYLE = {"linestyle": "none", "marker": "o", "markerfacecolor": "white", "color": "black"}
_LARGEST, _SMALLEST = 5.5, 0.8  # diameters in points
_ROOM = 45  # the diameter times the root of the count: more would hide the field beneath


def mark_sensors(axes: Any, x: np.ndarray, y: np.ndarray, near: np.ndarray | bool = True) -> None:
    """Those that are not `near` what is drawn are faint."""
    size = float(np.clip(_ROOM / np.sqrt(len(x)), _SMALLEST, _LARGEST))
    near = np.broadcast_to(near, x.shape)
    for chosen, scale, alpha in ((~near, 0.6, 0.45), (near, 1.0, 1.0)):
        if chosen.any():
            style = {"markersize": scale * size, "markeredgewidth": scale * size / 6, **_STYLE}
            axes.plot(x[chosen], y[chosen], alpha=alpha, zorder=5, **style)


def sensor_key(label: str = "sensors") -> Line2D:
    return Line2D([], [], markersize=_LARGEST, label=label, **_STYLE)

"""Shows where a vector points: by streamlines or arrows on an image of its magnitude."""

from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from ..samples.pixels import Image

# Distances in the image's pixels. Less shows finer eddies, and hides more of the colours.
_BETWEEN_ARROWS, _BETWEEN_STREAMLINES = 25, 15
# A streamline along a wall would look like a gap in the image. So none runs within so many pixels
# of the boundary.
_OFF_THE_WALL = 3
_NEGLIGIBLE = 0.03  # of the largest magnitude: such an arrow would be a dot

ARROW = {
    "angles": "xy",
    "headwidth": 3.6,
    "headlength": 4,
    "headaxislength": 3.6,
    "color": "white",
    "edgecolor": "0.15",
    "linewidth": 0.4,
    "zorder": 3,
}


def draw_streamlines(axes: Any, image: Image, largest: float) -> None:
    speed, sides = image.size, np.array([len(image.x), len(image.y)])
    inside = binary_erosion(np.isfinite(speed), iterations=_OFF_THE_WALL)
    axes.streamplot(
        image.x,
        image.y,
        *np.ma.masked_invalid(np.where(inside, image.in_plane, np.nan)),
        density=sides / _BETWEEN_STREAMLINES / 30,  # Matplotlib's unit is 30 lines
        color="white",
        linewidth=0.35 + 0.8 * np.sqrt(np.nan_to_num(speed) / largest),
        arrowsize=0.7,
        minlength=5 * _BETWEEN_STREAMLINES / sides.max(),
    )


def draw_arrows(axes: Any, image: Image, largest: float) -> None:
    """One of the `largest` magnitude reaches its neighbour."""
    step = _BETWEEN_ARROWS
    columns, rows = (slice((len(t) - 1) % step // 2, None, step) for t in (image.x, image.y))
    x, y = np.meshgrid(image.x[columns], image.y[rows])
    u, v = image.in_plane[:, rows, columns]
    drawn = np.hypot(u, v) > _NEGLIGIBLE * largest
    if drawn.any():
        axes.quiver(
            *(part[drawn] for part in (x, y, u, v)),
            pivot="middle",
            units="width",
            scale=largest * len(image.x) / (1.05 * step),
            width=0.095 * step / len(image.x),
            **ARROW,
        )

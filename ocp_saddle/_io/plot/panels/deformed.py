"""The panel that shows a plane solid as its displacement deforms it."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from scipy.ndimage import distance_transform_edt

from ..samples.pixels import Image
from ..samples.view import View
from .image import ImagePanel, outline
from .magnification import caption, magnification
from .sensors import mark_sensors

AT_REST = {"color": "0.55", "linewidth": 0.8, "linestyle": "-"}
_RULES = 12  # lines across a square body, which move with it and show shear and strain


class DeformedPanel(ImagePanel):
    def __init__(self, view: View) -> None:
        super().__init__(view)
        image = view.samples
        left, right, bottom, top = image.extent
        self._factor = magnification(self.colours.norm.vmax, max(right - left, top - bottom))
        self.title += caption(self._factor)
        self._inside = np.isfinite(image.size)
        # A pixel outside moves with the nearest one inside, so that all have a place.
        self._nearest = tuple(distance_transform_edt(~self._inside, return_indices=True)[1])
        self._rest = np.array(np.meshgrid(image.x, image.y))
        for frame in view.frames:
            x, y = self._moved(frame)[:, self._inside]
            left, right = x.min(initial=left), x.max(initial=right)
            bottom, top = y.min(initial=bottom), y.max(initial=top)
        self.enclose(left, right, bottom, top)

    def paint(self, axes: Any, samples: Image) -> None:
        if not self._inside.any():
            return
        x, y = moved = self._moved(samples)
        axes.pcolormesh(*map(_corners, moved), self.pixels(samples), rasterized=True)
        step = round(np.sqrt(x.size) / _RULES)
        lines = np.where(self._inside, moved, np.nan)
        for along in (lines, lines.transpose(0, 2, 1)):
            count = max(round(along.shape[2] / step), 2)
            rules = np.linspace(0, along.shape[2], count + 1)[1:-1].astype(int)
            axes.plot(*along[:, :, rules], color="white", linewidth=0.5, alpha=0.55)
        outline(axes, x, y, self._inside, colors="0.15", linewidths=0.8)
        at_rest = {f"{name}s": value for name, value in AT_REST.items()}
        outline(axes, self._rest[0], self._rest[1], self._inside, **at_rest)
        self.outline_active_sets(axes, samples, x, y)
        if (sensors := self.view.sensors) is not None:
            at = sensors[:, samples.axes[:2]].T
            column = np.searchsorted(samples.x[:-1], at[0])
            row = np.searchsorted(samples.y[:-1], at[1])
            mark_sensors(axes, *(at + (moved - self._rest)[:, row, column]))

    def keys(self) -> list[Any]:
        return [Line2D([], [], label="at rest", **AT_REST), *super().keys()]

    def _moved(self, image: Image) -> np.ndarray:
        rows, columns = self._nearest
        return self._rest + self._factor * np.nan_to_num(image.in_plane[:, rows, columns])


def _corners(centres: np.ndarray) -> np.ndarray:
    wider = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (wider[1:, 1:] + wider[1:, :-1] + wider[:-1, 1:] + wider[:-1, :-1]) / 4

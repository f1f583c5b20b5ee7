"""The panel that shows a field in a plane by colour."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from ..samples.pixels import LONGEST, Image
from ..samples.view import View
from .directions import draw_arrows, draw_streamlines
from .panel import ColouredPanel
from .sensors import mark_sensors, sensor_key
from .style import COLOURS, NAMES, ZERO, padded, zero_key

_STRIPE_PERIOD = 18  # pixels
_MARGIN = 0.04  # of each side, or in a long domain of the geometric mean of both
_LAYOUT = 0.6  # of the domain
_NEAR_SLICE = 0.05  # of the image's shorter side: a sensor within this distance lies in the slice


class ImagePanel(ColouredPanel):
    streamlines = True  # for a velocity in a plane; they would jump about in an animation

    def __init__(self, view: View) -> None:
        super().__init__(view, [image.size for image in view.frames])
        if (level := view.samples.level) is not None:
            self.title += f", slice z = {level:.3g}"
        self.enclose(*view.samples.extent)
        # Stripes and outlines would bury a layout, whose two colours are its active sets.
        self._marked = {} if _is_layout(view) else COLOURS

    def enclose(self, left: float, right: float, bottom: float, top: float) -> None:
        image = self.view.samples
        stretch = np.sqrt(len(image.x) / len(image.y))
        self._xlim = padded(left, right, _MARGIN / max(stretch**2, 1))
        self._ylim = padded(bottom, top, _MARGIN / max(stretch**-2, 1))
        self._to_scale = 1 / LONGEST < (right - left) / (top - bottom) < LONGEST
        aspect = np.ptp(self._xlim) / np.ptp(self._ylim)
        self.aspect = float(aspect if self._to_scale else np.clip(aspect, 1 / LONGEST, LONGEST))

    def paint(self, axes: Any, samples: Image) -> None:
        axes.imshow(
            self.pixels(samples), origin="lower", extent=samples.extent, aspect=axes.get_aspect()
        )
        self.outline_active_sets(axes, samples, *np.meshgrid(samples.x, samples.y))
        if self.view.components > 1:
            flows = self.view.kind == "velocity" and samples.level is None and self.streamlines
            (draw_streamlines if flows else draw_arrows)(axes, samples, self.colours.norm.vmax)
        if (sensors := self.view.sensors) is not None:
            x, y = sensors[:, samples.axes[:2]].T
            mark_sensors(axes, x, y, self._near(sensors))

    def pixels(self, image: Image) -> np.ndarray:
        size = image.size
        rgba = self.colours.to_rgba(np.ma.masked_invalid(size))
        if self.view.sparse:
            rgba[size == 0, :3] = to_rgb(ZERO)
        for sign in self._marked:
            _hatch(rgba, image.held(sign) > 0.5, sign)
        return rgba

    def outline_active_sets(self, axes: Any, image: Image, x: np.ndarray, y: np.ndarray) -> None:
        for sign, colour in self._marked.items():
            if (inside := image.held(sign)).max() > 0.5:
                for width, shade in ((3.0, "white"), (1.4, colour)):
                    outline(axes, x, y, inside, colors=shade, linewidths=width)

    def decorate(self, axes: Any) -> None:
        xlabel, ylabel = ("xyz"[i] for i in self.view.samples.axes[:2])
        axes.set(xlim=self._xlim, ylim=self._ylim, xlabel=xlabel, ylabel=ylabel)
        axes.set_aspect("equal" if self._to_scale else "auto")
        image = self.view.samples
        stretch = np.sqrt(len(image.x) / len(image.y))
        axes.locator_params(axis="x", nbins=max(round(5 * stretch), 2))
        axes.locator_params(axis="y", nbins=max(round(5 / stretch), 3))

    def keys(self) -> list[Any]:
        view, keys = self.view, []
        for sign, colour in self._marked.items():
            if any(image.held(sign).max() > 0.5 for image in view.frames):
                style = {"hatch": "///" if sign > 0 else "\\\\\\", "facecolor": "white"}
                keys.append(Patch(edgecolor=colour, label=f"{NAMES[sign]} active", **style))
        if view.sparse:
            keys.append(zero_key())
        if view.sensors is not None:
            all_near = self._near(view.sensors).all()
            keys.append(sensor_key("sensors" if all_near else "sensors, faint if off the slice"))
        return keys

    def _near(self, sensors: np.ndarray) -> np.ndarray:
        image = self.view.samples
        if image.level is None:
            return np.ones(len(sensors), dtype=bool)
        reach = _NEAR_SLICE * min(np.ptp(image.x), np.ptp(image.y))
        return np.abs(sensors[:, 2] - image.level) <= reach


def _is_layout(view: View) -> bool:
    """A steady scalar control that lies at one or the other of two fixed bounds in most places."""
    if view.is_state or view.varies or view.sparse or view.components > 1:
        return False
    if any(bound.varies for bound in view.bounds.values()):
        return False
    inside = np.isfinite(view.samples.size)
    held = [np.count_nonzero(view.samples.held(sign)[inside] > 0.5) for sign in COLOURS]
    return min(held) > 0 and sum(held) > _LAYOUT * np.count_nonzero(inside)


def outline(axes: Any, x: np.ndarray, y: np.ndarray, inside: np.ndarray, **style: Any) -> None:
    """A frame of zeros closes the outline of a set that reaches the edge."""
    x, y = (np.pad(t, 1, mode="reflect", reflect_type="odd") for t in (x, y))
    axes.contour(x, y, np.pad(inside.astype(float), 1), levels=[0.5], **style)


def _hatch(rgba: np.ndarray, inside: np.ndarray, sign: int) -> None:
    """Stripes leave the field's colour to be read. Their white edges show on any colour."""
    if inside.any():
        rows, columns = np.indices(inside.shape)
        phase = (columns - sign * rows) % _STRIPE_PERIOD
        rgba[inside & (phase < 4), :3] = 1.0
        rgba[inside & (phase > 0) & (phase < 3), :3] = to_rgb(COLOURS[sign])

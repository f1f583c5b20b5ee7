"""The panels that show a field by colour: an image, or the surface of a body."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .bounds import Range
from .pieces import Pieces
from .sampling import Image
from .style import COLOURS, NAMES, colour_scale, legend

_STRIPE_PERIOD = 18  # pixels


def draw_image(axes: Any, image: Image, bounds: dict[int, Range]) -> None:
    rgba = colour_scale(axes, image.field, bounds).to_rgba(np.ma.masked_invalid(image.field))
    handles = []
    for sign, colour in COLOURS.items():
        inside = np.nan_to_num(sign * image.active)
        if inside.max() > 0.5:
            _hatch(rgba, inside > 0.5, sign)
            # The frame of zeros closes the outline of a set that reaches the boundary.
            x, y = (np.pad(t, 1, mode="reflect", reflect_type="odd") for t in (image.x, image.y))
            for width, shade in ((3.0, "white"), (1.4, colour)):
                axes.contour(x, y, np.pad(inside, 1), levels=[0.5], colors=shade, linewidths=width)
            handles.append(_key(sign, hatch="///" if sign > 0 else "\\\\\\", facecolor="white"))
    _show(axes, image, rgba)
    legend(axes, handles)


def _key(sign: int, **style: Any) -> Patch:
    return Patch(edgecolor=COLOURS[sign], label=f"{NAMES[sign]} active", **style)


def _hatch(rgba: np.ndarray, inside: np.ndarray, sign: int) -> None:
    """Stripes leave the field's colour to be read. Their white edges show on any colour."""
    rows, columns = np.indices(inside.shape)
    phase = (columns - sign * rows) % _STRIPE_PERIOD
    rgba[inside & (phase < 4), :3] = 1.0
    rgba[inside & (phase > 0) & (phase < 3), :3] = to_rgb(COLOURS[sign])


def _show(axes: Any, image: Image, rgba: np.ndarray) -> None:
    (left, right), (bottom, top) = (
        (t[0] - (t[1] - t[0]) / 2, t[-1] + (t[1] - t[0]) / 2) for t in (image.x, image.y)
    )
    to_scale = 1 / 8 < (right - left) / (top - bottom) < 8
    axes.imshow(
        rgba,
        origin="lower",
        extent=(left, right, bottom, top),
        aspect="equal" if to_scale else "auto",
    )
    dx, dy = 0.04 * (right - left), 0.04 * (top - bottom)
    axes.set(xlim=(left - dx, right + dx), ylim=(bottom - dy, top + dy))
    axes.set(xlabel=image.axes[0], ylabel=image.axes[1])
    axes.locator_params(nbins=5)


def draw_surface(axes: Any, surface: Pieces, bounds: dict[int, Range]) -> None:
    shown, (field, active) = surface.shown, surface.values[..., :2].mean(axis=1).T
    faces = colour_scale(axes, field[shown], bounds).to_rgba(field)
    faces[~shown] = (0.6, 0.6, 0.6, 0.12)  # to see a control on the far side
    edges = np.where(shown[:, None], faces, 0.0)
    handles = []
    for sign, shade in ((1, COLOURS[1]), (-1, "0.75")):  # black would vanish on the lowest colour
        if (held := shown & (sign * active >= 0.5)).any():
            edges[held] = to_rgba(shade)
            handles.append(_key(sign, hatch="+++", facecolor=faces[held].mean(axis=0)))
            handles[-1].set_edgecolor(shade)
    axes.add_collection3d(
        Poly3DCollection(surface.corners, facecolors=faces, edgecolors=edges, linewidths=0.4)
    )
    low, high = surface.corners.min(axis=(0, 1)), surface.corners.max(axis=(0, 1))
    for name, limits in zip("xyz", zip(low, high, strict=True), strict=True):
        axes.set(**{f"{name}lim": limits, f"{name}label": name})
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.locator_params(nbins=3)
    legend(axes, handles)

"""The panels of the picture. Only rank 0 imports this, and with it Matplotlib."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .._result import Result, Step
from .boundary import Surface
from .sampling import Image

_BOUNDS = {1: ("upper bound active", "#e4002b"), -1: ("lower bound active", "#111111")}


def draw(result: Result, state: Image, control: Image | Surface) -> Figure:
    figure = Figure(figsize=(14, 4.5), dpi=110, layout="constrained")  # no pyplot, so no screen
    figure.get_layout_engine().set(wspace=0.06)
    _draw_image(figure.add_subplot(1, 3, 1), state, "state")
    if isinstance(control, Image):
        _draw_image(figure.add_subplot(1, 3, 2), control, "control")
    elif control.corners.shape[1] == 2:
        _draw_curve(figure.add_subplot(1, 3, 2), control, state)
    else:
        _draw_surface(figure.add_subplot(1, 3, 2, projection="3d"), control)
    _draw_convergence(figure.add_subplot(1, 3, 3), result.history)
    verdict = "converged" if result.converged else "NOT CONVERGED"
    figure.suptitle(f"{verdict}: objective {result.objective:.8g}, residual {result.residual:.1e}")
    return figure


def _draw_image(axes: Any, image: Image, title: str) -> None:
    colours = _colour_scale(axes, image.field)
    _show(axes, image, colours.to_rgba(np.ma.masked_invalid(image.field)))
    axes.set_title(title if image.level is None else f"{title}, slice z = {image.level:.3g}")
    for sign, (label, colour) in _BOUNDS.items():
        # The frame of zeros closes the outline of a set that reaches the boundary.
        inside = np.pad(np.nan_to_num(sign * image.active), 1)
        if inside.max() > 0.5:
            x, y = (np.pad(t, 1, mode="reflect", reflect_type="odd") for t in (image.x, image.y))
            for width, shade in ((3.0, "white"), (1.4, colour)):
                axes.contour(x, y, inside, levels=[0.5], colors=shade, linewidths=width)
            axes.plot([], [], color=colour, label=label)
    _legend(axes)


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


def _draw_curve(axes: Any, curve: Surface, domain: Image) -> None:
    _show(axes, domain, np.where(np.isnan(domain.field)[..., None], 0.0, [0.9, 0.9, 0.9, 1.0]))
    segments = curve.corners[:, :, ["xyz".index(name) for name in domain.axes]]
    for sign, (label, colour) in _BOUNDS.items():
        if (active := curve.controlled & (sign * curve.active >= 0.5)).any():
            for width, shade in ((12, colour), (8.5, "white")):
                axes.add_collection(
                    LineCollection(segments[active], colors=shade, linewidths=width)
                )
            axes.plot([], [], color=colour, label=label)
    shown = curve.controlled
    colours = _colour_scale(axes, curve.field[shown]).to_rgba(curve.field[shown])
    axes.add_collection(
        LineCollection(segments[shown], colors=colours, linewidths=6, capstyle="round")
    )
    axes.set_title("control, on the boundary")
    _legend(axes)


def _draw_surface(axes: Any, surface: Surface) -> None:
    shown = surface.controlled
    faces = _colour_scale(axes, surface.field[shown]).to_rgba(surface.field)
    faces[~shown] = (0.6, 0.6, 0.6, 0.12)  # to see a control on the far side
    edges = np.where(shown[:, None], faces, 0.0)
    for sign, (label, colour) in _BOUNDS.items():
        if (active := surface.controlled & (sign * surface.active >= 0.5)).any():
            edges[active] = to_rgba(colour)
            axes.plot([], [], color=colour, label=label)
    axes.add_collection3d(
        Poly3DCollection(surface.corners, facecolors=faces, edgecolors=edges, linewidths=0.4)
    )
    low, high = surface.corners.min(axis=(0, 1)), surface.corners.max(axis=(0, 1))
    for name, limits in zip("xyz", zip(low, high, strict=True), strict=True):
        axes.set(**{f"{name}lim": limits, f"{name}label": name})
    axes.set_box_aspect(high - low, zoom=0.85)
    axes.locator_params(nbins=3)
    axes.set_title("control, on the boundary")
    _legend(axes)


def _colour_scale(axes: Any, values: np.ndarray) -> ScalarMappable:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-10 * abs(high):  # constant: do not magnify the rounding errors
        low, high = low - (0.1 * abs(low) or 1), high + (0.1 * abs(high) or 1)
    colours = ScalarMappable(Normalize(low, high), "viridis")
    axes.figure.colorbar(colours, ax=axes, shrink=0.85)
    return colours


def _legend(axes: Any) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncol=2, frameon=False)


def _draw_convergence(axes: Any, history: Sequence[Step]) -> None:
    steps = np.arange(1, len(history) + 1)
    residuals = np.array([step.residual for step in history], dtype=float)
    residuals[~(np.isfinite(residuals) & (residuals > 0))] = np.nan
    rejected = np.array([not step.accepted for step in history], dtype=bool)
    axes.set(title="convergence", xlabel="outer step", ylabel="optimality residual")
    axes.set_xlim(0.4, max(len(history), 1) + 0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if np.isfinite(residuals).any():
        axes.semilogy(steps, residuals, "o-", markersize=4)
        if rejected.any():
            axes.semilogy(steps[rejected], residuals[rejected], "rx", label="rejected step")
    if any(iterations := [sum(step.inner_iterations) for step in history]):
        bars = axes.twinx()
        bars.bar(steps, iterations, color="0.87")
        bars.set_ylabel("MINRES iterations (bars)")
        bars.yaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_zorder(bars.get_zorder() + 1)
        axes.patch.set_visible(False)
    _legend(axes)

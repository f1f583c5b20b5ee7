"""The points of a misfit: their marks on a field, and the panel of measured against fitted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from ...solution import Fit
from .style import LINES, legend, limits, line_colour, literal, padded

_STYLE = {"linestyle": "none", "marker": "o", "markerfacecolor": "white", "color": "black"}
_LARGEST, _SMALLEST = 5.5, 0.8  # diameters in points
_ROOM = 45  # the diameter times the root of the count: more would hide the field beneath
_MOST_AS_SHAPES = 5000  # dots; more would make an SVG or PDF file slow to open


def mark_sensors(axes: Any, x: np.ndarray, y: np.ndarray, near: np.ndarray | bool = True) -> None:
    """Sensors that are not `near` the slice that is drawn are faint."""
    size = float(np.clip(_ROOM / np.sqrt(len(x)), _SMALLEST, _LARGEST))
    near = np.broadcast_to(near, x.shape)
    for chosen, scale, alpha in ((~near, 0.6, 0.45), (near, 1.0, 1.0)):
        if chosen.any():
            style = {"markersize": scale * size, "markeredgewidth": scale * size / 6, **_STYLE}
            axes.plot(x[chosen], y[chosen], alpha=alpha, zorder=5, **style)


def sensor_key(label: str = "sensors") -> Line2D:
    return Line2D([], [], markersize=_LARGEST, label=label, **_STYLE)


def by_field(fits: Sequence[Fit]) -> list[Fit]:
    """One Fit for each panel: misfits of one field and the same steps are joined."""
    groups: dict[tuple[Any, ...], list[Fit]] = {}
    for fit in fits:
        clock = None if fit.times is None else fit.times.tobytes()
        groups.setdefault((fit.name, clock, *fit.measured.shape[::2]), []).append(fit)
    return [
        Fit(
            name,
            np.concatenate([fit.measured for fit in group], axis=1),
            np.concatenate([fit.fitted for fit in group], axis=1),
            group[0].times,
        )
        for (name, *_), group in groups.items()
    ]


def draw_fit(axes: Any, fit: Fit, times: np.ndarray | None) -> None:
    """A few sensors go against time. Otherwise each reading is a dot, near the diagonal."""
    steps, points, components = fit.measured.shape
    present = ~np.isnan(fit.measured)
    size = float(np.clip(_ROOM / np.sqrt(present.sum()), 2 * _SMALLEST, _LARGEST))
    dots = {"marker": "o", "linestyle": "none", "markersize": size}
    dots["rasterized"] = bool(present.sum() > _MOST_AS_SHAPES)
    if times is not None and steps > 1 and points * components <= len(LINES):
        keys = _against_time(axes, fit, times[1:] if fit.times is None else fit.times, dots)
    else:
        keys = _against_each_other(axes, fit, dots)
    with np.errstate(over="ignore"):  # a run may have diverged
        rms = np.sqrt(np.mean((fit.fitted - fit.measured)[present] ** 2))
    axes.set_title(f"{literal(fit.name)}, measured and fitted")
    axes.ticklabel_format(scilimits=(-3, 4), useOffset=False)
    axes.locator_params(axis="x", nbins=5)
    legend(axes, keys, note=f"RMS misfit {rms:.3g}")


def _against_time(axes: Any, fit: Fit, times: np.ndarray, dots: dict[str, Any]) -> list[Any]:
    times, order = np.sort(times), np.argsort(times)
    measured, fitted = (x.reshape(len(times), -1)[order].T for x in (fit.measured, fit.fitted))
    for index, (readings, values) in enumerate(zip(measured, fitted, strict=True)):
        axes.plot(times, readings, color=line_colour(index), alpha=0.6, **dots)
        axes.plot(times, values, color=line_colour(index), linewidth=1.5)
    axes.set_xlabel("t")
    measured_key = Line2D([], [], color="0.4", label="measured", **dots | {"markersize": _LARGEST})
    return [measured_key, Line2D([], [], color="0.4", label="fitted")]


def _against_each_other(axes: Any, fit: Fit, dots: dict[str, Any]) -> list[Any]:
    keys, components = [], fit.measured.shape[2]
    for index in range(components):
        x, y = fit.measured[..., index].ravel(), fit.fitted[..., index].ravel()
        style = {"color": line_colour(index), "label": f"[{index}]", **dots}
        keys += axes.plot(x[~np.isnan(x)], y[~np.isnan(x)], **style)
    ends = padded(*limits(np.append(fit.measured, fit.fitted[~np.isnan(fit.measured)]), {}))
    axes.plot(ends, ends, color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlim=ends, ylim=ends, xlabel="measured", ylabel="fitted")
    return keys if components > 1 else []

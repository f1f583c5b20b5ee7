"""The panel that shows a 3D body from outside: deformed, or with a control on its surface.

It projects the surface itself: Matplotlib's 3D axes would leave a plate small in an empty cube.
"""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from ..samples.pieces import Pieces, column
from ..samples.subjects import VALUE
from ..samples.view import View
from .deformed import AT_REST
from .directions import ARROW
from .magnification import caption, magnification
from .sensors import mark_sensors, sensor_key
from .style import padded
from .surface_colours import Surface

_AZIMUTH, _ELEVATION = np.radians([-60, 24])
_TO_EYE = np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH), np.tan(_ELEVATION)]) * np.cos(_ELEVATION)
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0])
_SCREEN = np.column_stack([_RIGHT, np.cross(_TO_EYE, _RIGHT)])
_TO_LIGHT = np.array([0.0, -0.45, 0.89])
_CREASE = np.cos(np.radians(40))  # triangles that meet at a larger angle form an edge of the body
_TRIAD = 0.09  # the length of the coordinate arrows, as a share of the picture's diagonal
_ARROWS = 9  # along the diagonal of the part where a control acts


class BodyPanel(Surface):
    def __init__(self, view: View) -> None:
        super().__init__(view)
        rest, largest = view.samples.corners, self.colours.norm.vmax
        self._factor = 0.0
        if view.kind == "displacement":
            self._factor = magnification(largest, np.ptp(rest, axis=(0, 1)).max())
            self.title += caption(self._factor)
        self._feet, spacing = _lattice(view.samples)
        self._has_arrows = view.components > 1 and not self._factor
        self._arrow_scale = 1.2 * spacing / largest if self._has_arrows else 0.0
        self._at_rest, self._hidden = (edges @ _SCREEN for edges in _edges(view.samples))
        seen = [
            corners.reshape(-1, 3) @ _SCREEN for corners in (rest, *map(self._moved, view.frames))
        ]
        if self._has_arrows:
            seen += [sum(self._arrows(frame)) for frame in view.frames]
        low, high = np.min([x.min(0) for x in seen], 0), np.max([x.max(0) for x in seen], 0)
        self._arm = _TRIAD * np.linalg.norm(high - low)
        self._origin = low + self._arm * np.array([-0.9, 0.3])
        self._xlim = padded(self._origin[0], high[0], 0.03)
        self._ylim = padded(low[1] - 0.2 * self._arm, high[1], 0.03)
        self.aspect = float(np.ptp(self._xlim) / np.ptp(self._ylim))

    def paint(self, axes: Any, samples: Pieces) -> None:
        moved, faces = self._moved(samples), self.faces(samples)
        normals = _normals(moved)
        if self._factor:  # shading shows the shape, but would falsify a control's colours
            faces[:, :3] *= 0.7 + 0.3 * (normals @ _TO_LIGHT).clip(0, 1)[:, None]
        edges = self.edges(samples, faces)
        drawn = np.flatnonzero((normals @ _TO_EYE > 0) | (not samples.shown.all()))
        order = drawn[np.argsort(moved[drawn].mean(axis=1) @ _TO_EYE)]
        style = {"facecolors": faces[order], "edgecolors": edges[order], "linewidths": 0.4}
        axes.add_collection(PolyCollection(moved[order] @ _SCREEN, **style))
        axes.add_collection(LineCollection(self._at_rest, zorder=2, **AT_REST))
        if not samples.shown.all():  # tells a control on the far side from one on the near side
            axes.add_collection(LineCollection(self._hidden, **AT_REST | {"linestyle": ":"}))
        if self._has_arrows:
            feet, arrows = self._arrows(samples)
            lengths = {"scale_units": "xy", "scale": 1, "units": "xy", "width": 0.05 * self._arm}
            axes.quiver(*feet.T, *arrows.T, **lengths, **ARROW)
        if (sensors := self.view.sensors) is not None:
            rest = samples.corners.reshape(-1, 3)
            nearest = KDTree(rest).query(sensors)[1]
            at = sensors + (moved.reshape(-1, 3) - rest)[nearest]
            mark_sensors(axes, *(at @ _SCREEN).T)

    def decorate(self, axes: Any) -> None:
        axes.set(xlim=self._xlim, ylim=self._ylim, aspect="equal")
        axes.set_axis_off()
        for name, arm in zip("xyz", self._arm * _SCREEN, strict=True):
            axes.plot(*np.column_stack([self._origin, self._origin + 0.6 * arm]), "0.35", lw=0.9)
            axes.text(*(self._origin + 0.85 * arm), name, color="0.35", ha="center", va="center")

    def keys(self) -> list[Any]:
        sensors = [sensor_key()] * (self.view.sensors is not None)
        at_rest = [Line2D([], [], label="at rest", **AT_REST)] * bool(self._factor)
        return [*at_rest, *super().keys(), *sensors]

    def _moved(self, surface: Pieces) -> np.ndarray:
        return surface.corners + self._factor * np.nan_to_num(column(surface.values, VALUE))

    def _arrows(self, surface: Pieces) -> tuple[np.ndarray, np.ndarray]:
        """Their feet and their vectors, on the screen."""
        vectors = np.nan_to_num(column(surface.values, VALUE)[self._feet].mean(axis=1))
        feet = surface.corners[self._feet].mean(axis=1)
        return feet @ _SCREEN, self._arrow_scale * vectors @ _SCREEN


def _lattice(surface: Pieces) -> tuple[np.ndarray, float]:
    """The shown triangle nearest to the middle of each box of a lattice, and the boxes' size."""
    shown = np.flatnonzero(surface.shown)
    corners = surface.corners[shown]
    spacing = float(np.linalg.norm(np.ptp(corners, axis=(0, 1)))) / _ARROWS
    centres = corners.mean(axis=1)
    boxes, within = np.divmod((centres - centres.min(axis=0)) / spacing, 1)
    order = np.argsort(np.linalg.norm(within - 0.5, axis=1))
    return shown[order[np.unique(boxes[order], axis=0, return_index=True)[1]]], spacing


def _normals(corners: np.ndarray) -> np.ndarray:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    return normals / np.where(lengths > 0, lengths, 1.0)


def _edges(surface: Pieces) -> tuple[np.ndarray, np.ndarray]:
    """[edge, end, axis] of the silhouette and the creases that face the eye; and of the others."""
    ends = [[0, 1], [1, 2], [2, 0]]
    nodes = np.sort(surface.nodes[:, ends].reshape(-1, 2), axis=1)
    order = np.lexsort(nodes.T)
    shared = (nodes[order[1:]] == nodes[order[:-1]]).all(axis=1)
    first, second = order[:-1][shared], order[1:][shared]
    a, b = _normals(surface.corners)[[first // 3, second // 3], :]
    front_a, front_b = a @ _TO_EYE > 0, b @ _TO_EYE > 0
    creased = (a * b).sum(axis=1) < _CREASE
    seen = (front_a != front_b) | (front_a & creased)
    edges = surface.corners[:, ends].reshape(-1, 2, 3)[first]
    return edges[seen], edges[creased & ~seen]

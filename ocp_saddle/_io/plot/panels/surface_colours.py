"""The colours of a field on the surface of a body, however that is projected."""

from typing import Any

import numpy as np
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch

from ..samples.pieces import Pieces, column
from ..samples.subjects import ACTIVE, VALUE
from ..samples.view import View
from .panel import ColouredPanel
from .style import COLOURS, NAMES, ZERO, zero_key

_NETS = {1: COLOURS[1], -1: "0.75"}  # black would vanish on the lowest colour


class Surface(ColouredPanel):
    def __init__(self, view: View) -> None:
        super().__init__(view, [_size(frame)[frame.shown] for frame in view.frames])

    def faces(self, surface: Pieces) -> np.ndarray:
        size = _size(surface)
        faces = self.colours.to_rgba(size)
        if self.view.sparse:
            faces[size == 0] = to_rgba(ZERO)
        faces[~surface.shown] = (0.6, 0.6, 0.6, 0.12)  # to see a control on the far side
        return faces

    def edges(self, surface: Pieces, faces: np.ndarray) -> np.ndarray:
        edges = np.where(surface.shown[:, None], faces, 0.0)
        for sign, colour in _NETS.items():
            edges[_held(surface, sign)] = to_rgba(colour)
        return edges

    def keys(self) -> list[Any]:
        keys = []
        for sign, colour in _NETS.items():
            held = np.concatenate([self.faces(f)[_held(f, sign)] for f in self.view.frames])
            if len(held):
                style = {"hatch": "+++", "facecolor": held.mean(axis=0), "edgecolor": colour}
                keys.append(Patch(label=f"{NAMES[sign]} active", **style))
        if self.view.sparse:
            keys.append(zero_key())
        return keys


def _size(surface: Pieces) -> np.ndarray:
    """Of each triangle: the field, or a vector's magnitude."""
    means = column(surface.values, VALUE).mean(axis=1)
    return means[:, 0] if means.shape[1] == 1 else np.linalg.norm(means, axis=1)


def _held(surface: Pieces, sign: int) -> np.ndarray:
    return surface.shown & (sign * column(surface.values, ACTIVE).mean(axis=1) >= 0.5).any(axis=1)

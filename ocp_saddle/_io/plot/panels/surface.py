"""The panel that shows a scalar on the surface of a body, in Matplotlib's 3D axes."""

from typing import Any

from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from ..samples.pieces import Pieces
from .surface_colours import Surface


class SurfacePanel(Surface):
    projection = "3d"

    def paint(self, axes: Any, samples: Pieces) -> None:
        faces = self.faces(samples)
        edges = self.edges(samples, faces)
        axes.add_collection3d(
            Poly3DCollection(samples.corners, facecolors=faces, edgecolors=edges, linewidths=0.4)
        )

    def decorate(self, axes: Any) -> None:
        corners = self.view.samples.corners
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        for name, limits in zip("xyz", zip(low, high, strict=True), strict=True):
            axes.set(**{f"{name}lim": limits, f"{name}label": name})
        axes.set_box_aspect(high - low, zoom=0.85)
        axes.locator_params(nbins=3)

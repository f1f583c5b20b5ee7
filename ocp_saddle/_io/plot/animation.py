"""The frames of a GIF. Only rank 0 imports this, and with it Matplotlib and Pillow."""

from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .blocks import graph_block, graph_height, in_rows, panel_block, panel_for
from .layout import arrange, new_figure
from .panels.history import draw_history
from .panels.image import ImagePanel
from .samples.view import View
from .title import time_caption

_DPI = 90
_WHITE = 246  # Pillow matches colours coarsely, and would take a brighter one for the background
_MILLISECONDS, _SLOWEST_FRAME, _LAST_FRAME = 5000, 400, 1200  # the whole film, and its frames


def write_gif(file: BinaryIO, views: Sequence[View], times: Any, steps: Sequence[int]) -> None:
    film = _Film(views, times, steps)
    palette = _palette([film.frame(index) for index in {0, len(steps) // 2, len(steps) - 1}])
    frames = (
        Image.fromarray(film.frame(index)).quantize(palette=palette, dither=Image.Dither.NONE)
        for index in range(len(steps))
    )
    each = min(_MILLISECONDS // len(steps), _SLOWEST_FRAME)
    durations = [each] * (len(steps) - 1) + [_LAST_FRAME]
    next(frames).save(
        file, "GIF", save_all=True, append_images=frames, duration=durations, loop=0, optimize=False
    )


def _palette(frames: list[np.ndarray]) -> Image.Image:
    """One for all frames, so that no colour flickers. Any frame has all in its colour bars."""
    pixels = np.concatenate(frames).reshape(-1, 3)
    pixels = Image.fromarray(pixels[None, (pixels < _WHITE).any(axis=1)])
    # The frequent colours make smooth shades, and the far apart ones keep lines and marks.
    shares = {Image.Quantize.MEDIANCUT: 190, Image.Quantize.MAXCOVERAGE: 64}
    colours = [255, 255, 255]
    for method, count in shares.items():
        colours += (pixels.quantize(count, method=method).getpalette() or [])[: 3 * count]
    palette = Image.new("P", (1, 1))
    palette.putpalette(colours)
    return palette


class _Film:
    """Axes, labels and colour bars are rendered once. A frame is painted on a copy of them."""

    def __init__(self, views: Sequence[View], times: Any, steps: Sequence[int]) -> None:
        self._figure = figure = new_figure(_DPI)
        self._times = times[list(steps)]
        views = [view for view in views if view.varies]
        panels = [panel_for(view) for view in views if view.kind != "constant"]
        height, blocks = graph_height(panels), []
        self._fields, self._histories = [], []
        for panel in panels:
            if isinstance(panel, ImagePanel):
                panel.streamlines = False
            block, axes = panel_block(figure, panel, panels)
            blocks.append(block)
            self._fields.append((panel, axes))
        for view in views:
            if view.kind == "constant" or (view.is_state and view.bounds):
                blocks.append(graph_block(figure, height=height))
                self._histories.append(blocks[-1].add())
                draw_history(self._histories[-1], view, times)
        self._heading = arrange(figure, in_rows(blocks), time_caption(times[-1]))
        self._heading.set_text("")
        figure.canvas.draw()
        self._background = figure.canvas.copy_from_bbox(figure.bbox)

    def frame(self, index: int) -> np.ndarray:
        figure = self._figure
        figure.canvas.restore_region(self._background)
        for artist in self._painted(index):
            figure.draw_artist(artist)
            artist.remove()
        self._heading.set_text(time_caption(self._times[index]))
        figure.draw_artist(self._heading)
        return np.array(figure.canvas.buffer_rgba())[..., :3]

    def _painted(self, index: int) -> Iterator[Any]:
        for panel, axes in self._fields:
            before = set(axes.get_children())
            panel.paint(axes, panel.view.frames[index])
            added = [artist for artist in axes.get_children() if artist not in before]
            yield from sorted(added, key=lambda artist: artist.get_zorder())
        for axes in self._histories:
            yield axes.axvline(self._times[index], color="0.25", linewidth=1.2)

"""The picture of a result, and the animation of one in time. docs/pictures.md describes both.

All ranks sample the result into views (`survey.py`), which rank 0 draws.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.parallel import collective_errors
from ..files import replacing
from ..solution import Solution
from .samples.survey import views

SIGNATURE = b"Software\0ocp-saddle"  # the PNG text chunk that `plot` writes

_SNAPSHOTS = 4
_MOST_FRAMES = 51  # each takes time to draw, and rank 0 holds the images of all
_FRAME_PIXELS = 300  # along each side of a square snapshot or frame, about its own


def plot(
    result: Solution,
    path: str | PathLike[str] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
) -> Any:
    """Draw into `path`, in the format that its ending names (PNG if none). Collective.

    Without a path, rank 0 gets the Figure. All other calls return None.
    """
    comm, steps = result.state.function_space.mesh.comm, snapshot_steps(result)
    sampled, figure = views(result, steps, _FRAME_PIXELS), None
    with collective_errors(comm, f"cannot draw {path or 'the result'}"):
        if comm.rank == 0:
            from .figure import draw

            figure = draw(result, sampled, parameters or {}, steps)
            if path is not None:
                kind = Path(path).suffix[1:].lower() or "png"
                options = {"metadata": {"Software": "ocp-saddle"}} if kind == "png" else {}
                with replacing(Path(path)) as file:
                    figure.savefig(file, format=kind, **options)
    return figure if path is None else None


def animate(result: Solution, path: str | PathLike[str]) -> None:
    """Write a GIF of all that varies in time. Collective."""
    path, comm = Path(path), result.state.function_space.mesh.comm
    if result.times is None:
        raise InputError("this problem is steady: only one with time= can be animated; use plot")
    if path.suffix.lower() != ".gif":
        raise InputError(f"cannot write {path}: an animation is a GIF, so end its name with .gif")
    steps = _spread(len(result.times), _MOST_FRAMES)
    sampled = views(result, steps, _FRAME_PIXELS)
    with collective_errors(comm, f"cannot draw {path}"):
        if comm.rank == 0:
            from .animation import write_gif

            with replacing(path) as file:
                write_gif(file, sampled, result.times, steps)


def snapshot_steps(result: Solution) -> list[int]:
    """Step 0 is not among them, as it has no control."""
    return [] if result.times is None else _spread(len(result.times), _SNAPSHOTS + 1)[1:]


def _spread(count: int, most: int) -> list[int]:
    """The first and the last of `count` steps, and others evenly between them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()

"""One picture of a result: state, control, their bounds and active sets, and convergence."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from dolfinx.fem import Function

from ..._base.parallel import collective_errors
from ..files import replacing
from ..solution import Solution
from .bounds import Pair, bound_ranges
from .pieces import Pieces, boundary_pieces, interval_pieces
from .sampling import Image, rasterise
from .view import View

SIGNATURE = b"Software\0ocp-saddle"  # the PNG text chunk that `plot` writes


def plot(
    result: Solution, path: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
) -> None:
    """Draw into `path`, in the format that its ending names (PNG if none). Collective."""
    path, comm = Path(path), result.state.function_space.mesh.comm
    state, control = views(result)
    with collective_errors(comm, f"cannot draw {path}"):
        if comm.rank == 0:
            from .figure import draw

            kind = path.suffix[1:].lower() or "png"
            options = {"metadata": {"Software": "ocp-saddle"}} if kind == "png" else {}
            with replacing(path) as file:
                draw(result, state, control, parameters or {}).savefig(file, format=kind, **options)


def views(result: Solution) -> tuple[View, View]:
    """What rank 0 needs to draw the state and the control. Collective."""
    state = result.state, result.state_active, result.state_bounds
    control = result.control, result.control_active, result.control_bounds
    on_boundary = boundary_pieces(*control)
    return (
        View("state", _in_cells(*state), bound_ranges(result.state_bounds)),
        View(
            "control, on the boundary" if on_boundary else "control",
            on_boundary or _in_cells(*control),
            bound_ranges(result.control_bounds),
        ),
    )


def _in_cells(field: Function, active: Function, bounds: Pair | None) -> Image | Pieces:
    if field.function_space.mesh.topology.dim == 1:
        return interval_pieces(field, active, bounds)
    return rasterise(field, active)

"""One picture of a result: state, control, the outlines of their active sets, and convergence."""

from os import PathLike
from pathlib import Path

from .._errors import InputError
from .._files import replacing
from .._parallel import collective_errors
from .._result import Result
from .boundary import boundary_surface
from .sampling import rasterise

SIGNATURE = b"Software\0ocp-saddle"  # the PNG text chunk that `plot` writes


def plot(result: Result, path: str | PathLike[str]) -> None:
    """Draw into `path`, in the format that its ending names (PNG if none). Collective."""
    path, mesh = Path(path), result.state.function_space.mesh
    if mesh.topology.dim == 1:
        raise InputError("only results on 2D and 3D meshes can be drawn")
    state = rasterise(result.state, result.state_active)
    surface = boundary_surface(result.control, result.control_active)
    control = surface or rasterise(result.control, result.control_active)
    with collective_errors(mesh.comm, f"cannot draw {path}"):
        if mesh.comm.rank == 0:
            from .panels import draw

            kind = path.suffix[1:].lower() or "png"
            options = {"metadata": {"Software": "ocp-saddle"}} if kind == "png" else {}
            with replacing(path) as file:
                draw(result, state, control).savefig(file, format=kind, **options)

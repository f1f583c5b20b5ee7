"""The files of a result: fields for ParaView and a JSON summary. docs/output.md has the formats."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.parallel import collective_errors
from ..files import check_target, replacing
from ..solution import Solution
from . import summary, vtu
from .grid import Grid, is_cellwise

FIELDS_FILE = "solution.vtu"
SUMMARY_FILE = "summary.json"

_FIELDS = ("state", "control", "adjoint", "state_multiplier", "control_multiplier")
_ACTIVE_SETS = ("state_active", "control_active")


def save(
    result: Solution,
    directory: str | PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    command: Mapping[str, Any] | None = None,
) -> None:
    """Write both files into `directory`, which is made if need be. Collective."""
    directory = Path(directory)
    comm = result.state.function_space.mesh.comm
    check_writable(directory, comm)
    _write_fields(result, directory / FIELDS_FILE)
    with collective_errors(comm):
        if comm.rank == 0:
            text = summary.to_json(summary.summarise(result, parameters, command), indent=2)
            with replacing(directory / SUMMARY_FILE) as file:
                file.write(text.encode())


def check_writable(directory: Path, comm: MPI.Comm) -> None:
    """Raise unless `save` can write there without replacing a file of the user's. Collective."""
    check_target(comm, directory / FIELDS_FILE, vtu.SIGNATURE)
    check_target(comm, directory / SUMMARY_FILE, summary.SIGNATURE)


def _write_fields(result: Solution, path: Path) -> None:
    grid = Grid(result.state, result.control)
    at_points: dict[str, np.ndarray] = {}
    at_cells: dict[str, np.ndarray] = {}
    for name in _FIELDS + _ACTIVE_SETS:
        field = getattr(result, name)
        values = grid.sample_active_set(field) if name in _ACTIVE_SETS else grid.sample(field)
        (at_cells if is_cellwise(field) else at_points)[name] = values
    vtu.write(path, grid, at_points, at_cells)

"""A VTU file for each time, and the index by which ParaView plays them."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..._base.parallel import collective_errors
from ..files import check_target, remove_own, replacing
from ..solution import Snapshot
from . import vtu
from .arrays import TIME_ARRAY, Sampler

INDEX_FILE = "solution.pvd"
STEPS_FOLDER = "steps"

_STEP_NAME = re.compile(r"solution_\d{4,}\.vtu")


def write(
    directory: Path, times: np.ndarray, at: Callable[[int], Snapshot], sampler: Sampler
) -> None:
    """Collective. The old index goes first and the new comes last, so none lists two runs."""
    comm, writer = sampler.grid.mesh.comm, vtu.Writer(sampler.grid)
    if comm.rank == 0:
        remove_own(directory / INDEX_FILE, vtu.SIGNATURE)
    files = [_step_file(n) for n in range(len(times))]
    for n, file in enumerate(files):
        arrays = sampler.arrays(at(n))
        arrays.numbers[TIME_ARRAY] = times[n]
        writer.write(directory / file, arrays)
    with collective_errors(comm):
        if comm.rank == 0:
            for stale in set(_existing_steps(directory)) - set(files):
                remove_own(directory / stale, vtu.SIGNATURE)
            write_index(directory, times, files)


def write_index(directory: Path, times: np.ndarray, files: list[str]) -> None:
    with replacing(directory / INDEX_FILE) as index:
        index.write(_index(times, files).encode())


def check_writable(directory: Path, comm: MPI.Comm) -> None:
    """Collective. It covers any number of steps, as a finer mesh may bring more."""
    existing = comm.bcast(_existing_steps(directory) if comm.rank == 0 else None)
    for file in (INDEX_FILE, _step_file(0), *existing):
        check_target(comm, directory / file, vtu.SIGNATURE)


def remove(directory: Path) -> None:
    """Remove an earlier series, but no file of the user's."""
    steps = _existing_steps(directory)
    for file in (INDEX_FILE, *steps):
        remove_own(directory / file, vtu.SIGNATURE)
    if steps:
        with suppress(OSError):  # it holds more
            (directory / STEPS_FOLDER).rmdir()


def _step_file(n: int) -> str:
    return f"{STEPS_FOLDER}/solution_{n:04d}.vtu"


def _existing_steps(directory: Path) -> list[str]:
    try:
        names = sorted(path.name for path in (directory / STEPS_FOLDER).iterdir())
    except OSError:
        return []
    return [f"{STEPS_FOLDER}/{name}" for name in names if _STEP_NAME.fullmatch(name)]


def _index(times: np.ndarray, files: list[str]) -> str:
    entries = "".join(
        f'<DataSet timestep="{float(time)!r}" part="0" file="{file}"/>\n'
        for time, file in zip(times, files, strict=True)
    )
    return f"{vtu.opening('Collection')}<Collection>\n{entries}</Collection>\n</VTKFile>\n"

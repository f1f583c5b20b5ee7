"""The files of a result: fields for ParaView and a JSON summary. docs/output.md has the formats."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.parallel import collective_errors
from ..files import check_target, remove_own, replacing
from ..solution import Solution
from . import series, summary, vtu
from .arrays import Sampler

FIELDS_FILE = "solution.vtu"
EXPERIMENTS_FOLDER = "experiments"
SUMMARY_FILE = "summary.json"


def save(
    result: Solution,
    directory: str | PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    command: Mapping[str, Any] | None = None,
) -> None:
    """Write fields and summary into `directory`, which is made if need be. Collective.

    The fields of an earlier result go, even where their files have other names.
    """
    directory = Path(directory)
    comm = result.state.function_space.mesh.comm
    in_time, experiments = result.times is not None, result.separate_experiments
    check_writable(directory, comm, in_time=in_time, experiments=len(experiments))
    sampler, folders = Sampler(result), [_experiment_folder(i) for i in experiments]
    if not folders:
        _write_fields(result, directory, sampler)
    elif comm.rank == 0:  # first, so that no index lists two runs
        _remove_fields(directory)
    for i, folder in enumerate(folders):
        _write_fields(result.of(i), directory / folder, sampler)
    content = summary.summarise(result, parameters, command)
    with collective_errors(comm):
        if comm.rank == 0:
            if folders and not in_time:
                files = [f"{folder}/{FIELDS_FILE}" for folder in folders]
                series.write_index(directory, np.array(experiments), files)
            with replacing(directory / SUMMARY_FILE) as file:
                file.write(summary.to_json(content, indent=2).encode())
            _remove_experiments(directory, kept=folders)


def check_writable(
    directory: Path, comm: MPI.Comm, *, in_time: bool = False, experiments: int = 0
) -> None:
    """Raise unless `save` can write there without replacing a file of the user's. Collective."""
    for folder in [directory / _experiment_folder(i) for i in range(experiments)] or [directory]:
        if in_time:
            series.check_writable(folder, comm)
        else:
            check_target(comm, folder / FIELDS_FILE, vtu.SIGNATURE)
    if experiments and not in_time:
        check_target(comm, directory / series.INDEX_FILE, vtu.SIGNATURE)
    check_target(comm, directory / SUMMARY_FILE, summary.SIGNATURE)


def name_field_files(result: Solution) -> str:
    """Where `save` puts the fields, for a message."""
    files = FIELDS_FILE
    if result.times is not None:
        files = f"{series.INDEX_FILE} with {len(result.times)} files in {series.STEPS_FOLDER}/"
    count = len(result.separate_experiments)
    return files + f" for each of {count} experiments in {EXPERIMENTS_FOLDER}/" * bool(count)


def _write_fields(result: Solution, directory: Path, sampler: Sampler) -> None:
    """Those of one experiment."""
    is_root = sampler.grid.mesh.comm.rank == 0
    if result.times is None:
        vtu.Writer(sampler.grid).write(directory / FIELDS_FILE, sampler.arrays(result))
        if is_root:
            series.remove(directory)
    else:
        series.write(directory, result.times, result.at, sampler)
        if is_root:
            remove_own(directory / FIELDS_FILE, vtu.SIGNATURE)


def _remove_fields(directory: Path) -> None:
    series.remove(directory)
    remove_own(directory / FIELDS_FILE, vtu.SIGNATURE)


def _experiment_folder(i: int) -> str:
    return f"{EXPERIMENTS_FOLDER}/{i:04d}"


def _remove_experiments(directory: Path, kept: list[str]) -> None:
    """The fields of an earlier result's further experiments, but no file of the user's."""
    found = set((directory / EXPERIMENTS_FOLDER).glob("[0-9]" * 4 + "*"))
    for folder in found - {directory / name for name in kept}:
        _remove_fields(folder)
        with suppress(OSError):  # it holds more
            folder.rmdir()
            folder.parent.rmdir()

"""The JSON summary of a result."""

import dataclasses
import json
import math
import platform
from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.records import Step
from ..._base.version import __version__
from ..._discrete.compat.mesh import cell_shape
from ..._discrete.spaces.pieces import global_size
from ..solution import Snapshot, Solution
from .arrays import as_list, choose_names, control_arrays, is_constant

FORMAT_VERSION = 1
SIGNATURE = b'"format": "ocp-saddle summary"'

_OF_CONSTANT = ("values", "multipliers", "active", "standard_errors")  # the last needs a posterior


def summarise(
    result: Solution, parameters: Mapping[str, Any] | None, command: Mapping[str, Any] | None
) -> dict[str, Any]:
    """Collective."""
    mesh, names = result.state.function_space.mesh, choose_names(result)
    return {
        "format": "ocp-saddle summary",
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "status": result.status,
        "method": result.method,
        "message": result.message,
        "objective": result.objective,
        "term_values": result.term_values,
        "residual": result.residual,
        "outer_iterations": result.outer_iterations,
        "inner_iterations": result.inner_iterations,
        "seconds": result.seconds,
        "preconditioner": result.preconditioner,
        "amg": result.amg,
        "ranks": mesh.comm.size,
        "cell_type": cell_shape(mesh),
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "state_dofs": _size(result.state),
        "control_dofs": sum(map(_size, as_list(result.control))),
        "state_names": names.states,
        "control_names": names.controls,
        "steps": None if result.times is None else len(result.times) - 1,
        "times": result.times,
        "experiments": result.experiments,
        "experiment": result.experiment,
        "constants": _describe_constants(result, names.controls),
        "covariance": result.covariance,
        "constraint_values": result.constraint_values,
        "constraint_multipliers": result.constraint_multipliers,
        "notes": result.notes,
        "parameters": parameters or {},
        "command": command,
        "versions": _versions(),
        "history": [_describe_step(step) for step in result.history],
    }


def to_json(summary: Mapping[str, Any], *, indent: int | None = None) -> str:
    """Strict JSON: NaN and infinities become null, and unknown objects their text."""
    return json.dumps(_plain(summary), indent=indent, allow_nan=False) + "\n"


def _size(unknown: Any) -> int:
    return int(unknown.value.size) if is_constant(unknown) else global_size(unknown.function_space)


def _describe_constants(result: Solution, names: list[str]) -> list[dict[str, Any]]:
    """The controls that are Constants. One that varies in time has a value for each time."""
    chosen = [i for i, control in enumerate(as_list(result.control)) if is_constant(control)]

    def numbers(snapshot: Snapshot) -> dict[int, list[Any]]:
        return {i: _plain(control_arrays(snapshot)[i]) for i in chosen}

    count = 0 if result.times is None else len(result.times)
    varying = [i for i in chosen if count and not result.description.steady[i]]
    steps = [numbers(result.at(n)) for n in range(count if varying else 0)]
    entries = []
    for i, last in numbers(result).items():
        columns = zip(*(step[i] for step in steps), strict=True) if i in varying else last
        entry = dict(zip(_OF_CONSTANT, columns, strict=False))
        entries.append({"name": names[i], "steady": i not in varying} | entry)
    return entries


def _describe_step(step: Step) -> dict[str, Any]:
    return {"lambda" if key == "lam" else key: v for key, v in dataclasses.asdict(step).items()}


def _versions() -> dict[str, str]:
    mpi_name, mpi_version = MPI.get_vendor()
    return {
        "ocp_saddle": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{mpi_name} {'.'.join(map(str, mpi_version))}",
        "numpy": np.__version__,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, dolfinx.fem.Constant):
        value = value.value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)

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
from ..solution import Solution

FORMAT_VERSION = 1
SIGNATURE = b'"format": "ocp-saddle summary"'


def summarise(
    result: Solution, parameters: Mapping[str, Any] | None, command: Mapping[str, Any] | None
) -> dict[str, Any]:
    mesh = result.state.function_space.mesh
    return {
        "format": "ocp-saddle summary",
        "format_version": FORMAT_VERSION,
        "converged": result.converged,
        "message": result.message,
        "objective": result.objective,
        "residual": result.residual,
        "outer_iterations": result.outer_iterations,
        "inner_iterations": result.inner_iterations,
        "seconds": result.seconds,
        "preconditioner": result.preconditioner,
        "amg": result.amg,
        "ranks": mesh.comm.size,
        "cell_type": cell_shape(mesh),
        "cells": mesh.topology.index_map(mesh.topology.dim).size_global,
        "state_dofs": result.state.function_space.dofmap.index_map.size_global,
        "control_dofs": result.control.function_space.dofmap.index_map.size_global,
        "notes": result.notes,
        "parameters": parameters or {},
        "command": command,
        "versions": _versions(),
        "history": [_describe_step(step) for step in result.history],
    }


def to_json(summary: Mapping[str, Any], *, indent: int | None = None) -> str:
    """Strict JSON: NaN and infinities become null, and unknown objects their text."""
    return json.dumps(_plain(summary), indent=indent, allow_nan=False) + "\n"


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

"""Run gmsh in a child process.

gmsh keeps global state, changes signal handlers and the locale, prints, holds on to its memory and
can crash on a damaged file. In a child, none of that reaches the caller or the caller's own gmsh.
"""

import importlib.util
import os
import pickle
import site
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ocp_saddle._compat.mesh import gmsh_node_order
from ocp_saddle._errors import InputError

from ._elements import Block, Elements
from ._reference import NODE_COUNTS

_PROGRAM = Path(__file__).with_name("_gmsh_program.py")
# A gmsh that was built with MPI must not take itself for a rank of this job.
_LAUNCHER_VARIABLES = ("OMPI_", "PMI_", "PMIX_")


def run_gmsh(job: str, argument: object) -> Elements:
    """The mesh that a job of `_gmsh_program` makes."""
    answer = _ask(job, str(argument))
    if "error" in answer:
        raise InputError(f"gmsh says: {' '.join(answer['error'].split())}")
    order = np.argsort(answer["numbers"])
    numbers = answer["numbers"][order]
    blocks = [
        _block(kind, _positions(numbers, nodes), groups)
        for kind, nodes, _, groups in answer["blocks"]
    ]
    return Elements(answer["points"][order], blocks, answer["names"])


def _ask(job: str, argument: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(prefix="ocp-saddle-") as folder:
        output = Path(folder, "mesh")
        child = subprocess.run(
            [sys.executable, _PROGRAM, output, job, argument],
            env=_environment(),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=False,
        )
        if child.returncode or not output.exists():
            raise InputError(_cause_of_death(child))
        with output.open("rb") as file:
            return dict(pickle.load(file))


def _environment() -> dict[str, str]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    module = importlib.util.find_spec("gmsh")
    folder = os.path.dirname(module.origin or "") if module else ""
    if folder and folder not in site.getsitepackages():  # gmsh's own kit, put on sys.path by hand
        folders = filter(None, [environment.get("PYTHONPATH"), folder])
        environment["PYTHONPATH"] = os.pathsep.join(folders)
    return environment


def _cause_of_death(child: "subprocess.CompletedProcess[bytes]") -> str:
    if child.returncode < 0:
        return f"gmsh crashed or ran out of memory (signal {-child.returncode})"
    lines = child.stderr.decode(errors="replace").strip().splitlines()
    return f"gmsh does not run: {lines[-1]}" if lines else "gmsh exited before it gave a mesh"


def _positions(sorted_numbers: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Turn node numbers, which may have gaps, into rows of the coordinate array."""
    rows = np.searchsorted(sorted_numbers, nodes)
    if np.any(rows == len(sorted_numbers)) or np.any(sorted_numbers[rows] != nodes):
        raise InputError("a cell refers to a node that does not exist")
    return rows


def _block(kind: str, nodes: np.ndarray, groups: list[int]) -> Block:
    shape = kind.split()[0].lower().replace("line", "interval")
    if nodes.shape[1] in NODE_COUNTS.get(shape, ()):
        nodes = nodes[:, gmsh_node_order(shape, nodes.shape[1])]
    return Block(shape, nodes, frozenset(groups))

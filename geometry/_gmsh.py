"""Run gmsh in a child process.

gmsh keeps global state, changes signal handlers and the locale, prints, holds on to its memory and
can crash on a damaged file. In a child, none of that reaches the caller or the caller's own gmsh.
"""

import importlib.util
import os
import pickle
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
    numbers, points = answer["numbers"], answer["points"]
    order = np.argsort(numbers)
    numbers = numbers[order]
    blocks = [
        _block(kind, _positions(numbers, nodes), groups) for kind, nodes, groups in answer["blocks"]
    ]
    return Elements(points[order], blocks, answer["names"])


def _ask(job: str, argument: str) -> dict[str, Any]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    if gmsh := importlib.util.find_spec("gmsh"):  # gmsh's own kit is often added to sys.path
        folders = [environment.get("PYTHONPATH"), str(Path(gmsh.origin or "").parent)]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    with tempfile.TemporaryDirectory(prefix="ocp-saddle-") as folder:
        output = Path(folder, "mesh")
        child = subprocess.run(
            [sys.executable, _PROGRAM, output, job, argument],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            check=False,
        )
        if child.returncode or not output.exists():
            raise InputError(_cause_of_death(child))
        with output.open("rb") as file:
            return dict(pickle.load(file))


def _cause_of_death(child: "subprocess.CompletedProcess[bytes]") -> str:
    if child.returncode < 0:
        return f"gmsh crashed or ran out of memory (signal {-child.returncode})"
    lines = child.stderr.decode(errors="replace").strip().splitlines()
    return f"gmsh does not run: {lines[-1]}" if lines else "gmsh exited before it gave a mesh"


def _positions(sorted_numbers: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Turn node numbers, which may have gaps, into rows of the coordinate array."""
    if len(sorted_numbers) and sorted_numbers[-1] - sorted_numbers[0] == len(sorted_numbers) - 1:
        return nodes - sorted_numbers[0]
    return np.searchsorted(sorted_numbers, nodes)


def _block(kind: str, nodes: np.ndarray, groups: list[int]) -> Block:
    shape = kind.split()[0].lower().replace("line", "interval")
    if nodes.shape[1] in NODE_COUNTS.get(shape, ()):
        nodes = nodes[:, gmsh_node_order(shape, nodes.shape[1])]
    return Block(shape, nodes, frozenset(groups))

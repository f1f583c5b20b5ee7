"""Run gmsh in a child process.

gmsh keeps global state, changes signal handlers and the locale, prints, holds on to its memory and
can crash on a damaged file. In a child, none of that reaches the caller or the caller's own gmsh.
"""

import numpy as np

from ocp_saddle._base.errors import InputError
from ocp_saddle._discrete.compat.mesh import gmsh_node_order

from .._reference import NODE_COUNTS
from .child import ask
from .elements import Block, Elements


def run_gmsh(job: str, argument: object) -> Elements:
    """The mesh that a job of `gmsh_program` makes."""
    answer = ask("gmsh", job, str(argument))
    if "error" in answer:
        raise InputError(f"gmsh says: {' '.join(answer['error'].split())}")
    order = np.argsort(answer["numbers"])
    numbers = answer["numbers"][order]
    blocks = [
        _block(kind, _positions(numbers, nodes), groups)
        for kind, nodes, _, groups in answer["blocks"]
    ]
    return Elements(answer["points"][order], blocks, answer["names"], answer["dimension"])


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

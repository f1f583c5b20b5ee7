"""Refuse a mesh that cannot fit in memory, before any of it is made."""

from mpi4py import MPI

from ocp_saddle._base.errors import InputError
from ocp_saddle._base.memory import available_memory

# For the mesh and a solve on it. More would refuse runs that fit; less would let some be killed.
_BYTES_A_NODE, _BYTES_A_NODE_3D = 3e3, 6e3


def check_memory(comm: MPI.Comm, nodes: float, dim: int, request: str) -> None:
    needed = nodes * (_BYTES_A_NODE_3D if dim == 3 else _BYTES_A_NODE)
    available = available_memory(comm)
    if needed > available:
        raise InputError(
            f"{request} gives about {nodes:.2g} nodes, which need about {needed / 1e9:.3g} GB "
            f"of memory; there are {available / 1e9:.3g} GB"
        )

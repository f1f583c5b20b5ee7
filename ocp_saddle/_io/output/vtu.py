"""One VTK XML file for all fields and ranks.

DOLFINx's writers either need every field in the mesh's own element (XDMF), write a file for each
element and rank (VTK), or need ADIOS2, which not every build has.
"""

import base64
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..._discrete.compat.mesh import global_indices
from ..files import replacing, streamed_to_root
from .grid import Grid

SIGNATURE = b"<!-- Written by ocp-saddle -->"

# VTK's cell types of degree 1 and 2, and its nodes, a digit for each reference coordinate times 2.
_VTK_CELLS = {
    "interval": (3, 21, "0 2 1"),
    "triangle": (5, 22, "00 20 02 10 11 01"),
    "quadrilateral": (9, 28, "00 20 22 02 10 21 12 01 11"),
    "tetrahedron": (10, 24, "000 200 020 002 100 110 010 001 101 011"),
    "hexahedron": (
        12,
        29,
        "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021 "
        "011 211 101 121 110 112 111",
    ),
}
_VTK_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}


class _Array(NamedTuple):
    section: str
    name: str
    local: np.ndarray


def write(
    path: Path, grid: Grid, at_points: Mapping[str, np.ndarray], at_cells: Mapping[str, np.ndarray]
) -> None:
    """Collective. Rank 0 holds one other rank's part of one array at a time."""
    comm, topology, nodes = grid.mesh.comm, grid.mesh.topology, grid.space.dofmap.index_map
    cells = topology.index_map(topology.dim)
    first, end = cells.local_range
    owned = nodes.size_local
    cell_type = _VTK_CELLS[grid.shape][grid.degree - 1]
    arrays = [
        _Array("Points", "points", grid.points[:owned].astype(np.float64)),
        _Array("Cells", "connectivity", global_indices(nodes)[_vtk_cells(grid)].ravel()),
        _Array("Cells", "offsets", grid.cells.shape[1] * np.arange(first + 1, end + 1)),
        _Array("Cells", "types", np.full(end - first, cell_type, dtype=np.uint8)),
        *(_Array("PointData", n, v[:owned].astype(np.float64)) for n, v in at_points.items()),
        *(_Array("CellData", n, v.astype(np.float64)) for n, v in at_cells.items()),
    ]
    sizes = comm.allreduce(np.array([array.local.nbytes for array in arrays]))
    with streamed_to_root(comm, [[array.local] for array in arrays]) as parts:
        if comm.rank == 0:
            with replacing(path) as file:
                file.write(_header(nodes.size_global, cells.size_global))
                for section, members in itertools.groupby(
                    enumerate(arrays), lambda a: a[1].section
                ):
                    shown_first = ' Scalars="state"' if section == "PointData" else ""
                    file.write(f"<{section}{shown_first}>\n".encode())
                    for i, array in members:
                        _write_array(file, array, sizes[i], itertools.islice(parts, comm.size))
                    file.write(f"</{section}>\n".encode())
                file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _header(points: int, cells: int) -> bytes:
    order = "LittleEndian" if np.little_endian else "BigEndian"
    return (
        f'<?xml version="1.0"?>\n{SIGNATURE.decode()}\n'
        f'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="{order}" '
        'header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    ).encode()


def _write_array(file: BinaryIO, array: _Array, size: int, parts: Iterator[np.ndarray]) -> None:
    components = ' NumberOfComponents="3"' if array.local.ndim == 2 else ""
    kind = _VTK_TYPES[array.local.dtype.name]
    file.write(
        f'<DataArray type="{kind}" Name="{array.name}"{components} format="binary">'.encode()
    )
    pending = np.uint64(size).tobytes()
    for part in parts:
        pending += part.tobytes()
        whole = len(pending) // 3 * 3  # base64 pads anything else, which would end the data
        file.write(base64.b64encode(pending[:whole]))
        pending = pending[whole:]
    file.write(base64.b64encode(pending) + b"</DataArray>\n")


def _vtk_cells(grid: Grid) -> np.ndarray:
    """Cells in VTK's node order, mirrored where needed: VTK's volumes have a sign."""
    ours = ["".join(map(str, node)) for node in np.rint(2 * grid.reference_nodes).astype(int)]
    vtk = _VTK_CELLS[grid.shape][2].split()[: len(ours)]
    cells = grid.cells[:, [ours.index(node) for node in vtk]]
    dim = len(vtk[0])
    if dim > 1:
        axes = [vtk.index("2".rjust(i + 1, "0").ljust(dim, "0")) for i in range(dim)]
        edges = grid.points[cells[:, axes], :dim] - grid.points[cells[:, :1], :dim]
        inverted = np.linalg.det(edges) < 0
        cells[inverted] = cells[inverted][:, [vtk.index(n[1] + n[0] + n[2:]) for n in vtk]]
    return cells

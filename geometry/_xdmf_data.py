"""The numbers in an XDMF DataItem, inline or in an HDF5 file."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

import numpy as np
from dolfinx.io import XDMFFile
from mpi4py import MPI

from ocp_saddle._compat.mesh import vtk_node_order
from ocp_saddle._errors import InputError

_ITEM = '<DataItem Dimensions="{rows} {width}" Format="HDF">data.h5:{dataset}</DataItem>'
_GRID = """<Xdmf Version="3.0"><Domain><Grid Name="mesh">
<Topology TopologyType="{topology}">{item}</Topology>
<Geometry GeometryType="{axes}">{item}</Geometry>
</Grid></Domain></Xdmf>"""
# Integers are read as cells with as many nodes as a row has entries.
_TOPOLOGY_BY_WIDTH = {
    1: ("Polyvertex", "point"),
    2: ("PolyLine", "interval"),
    3: ("Triangle", "triangle"),
    4: ("Tetrahedron", "tetrahedron"),
    6: ("Triangle_6", "triangle"),
    8: ("Hexahedron", "hexahedron"),
    9: ("Quadrilateral_9", "quadrilateral"),
    10: ("Tetrahedron_10", "tetrahedron"),
    27: ("Hexahedron_27", "hexahedron"),
}


def read_numbers(parent: Element, folder: Path, axes: str | None = None) -> np.ndarray:
    """A flat array of the parent's integers or, given `axes` ("XY" or "XYZ"), its coordinates."""
    item = parent.find("DataItem")
    if item is None or not item.get("Dimensions"):
        raise InputError(f"a {parent.tag} has no DataItem with Dimensions")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    storage, text = item.get("Format", "XML"), (item.text or "").strip()
    if 0 in shape:
        return np.empty(0, dtype=float if axes else np.int64)
    if storage == "XML":
        numbers = np.array(text.split(), dtype=float)
    elif storage == "HDF":
        name, _, dataset = text.rpartition(":")
        numbers = _read_dataset(folder / name, dataset, shape, axes).ravel()
    else:
        raise InputError(f"its data have the format {storage}; only HDF and XML are supported")
    if len(numbers) != math.prod(shape):
        raise InputError(f"a {parent.tag} has {len(numbers)} numbers instead of {math.prod(shape)}")
    if not axes and not np.all(np.isfinite(numbers) & (numbers == np.round(numbers))):
        raise InputError(f"a {parent.tag} has numbers that are not whole")
    return numbers if axes else numbers.astype(np.int64)


def _read_dataset(file: Path, dataset: str, shape: list[int], axes: str | None) -> np.ndarray:
    """DOLFINx reads only grids, from NAME.h5 beside NAME.xdmf, so it is shown just that."""
    if not file.is_file():
        raise InputError(f"its data file {file} is missing")
    width = shape[1] if len(shape) > 1 else len(axes or "X")
    if width not in ([len(axes)] if axes else _TOPOLOGY_BY_WIDTH):
        raise InputError(f"the rows of {dataset} have {width} entries, which is not supported")
    topology, cell = _TOPOLOGY_BY_WIDTH[width]
    item = _ITEM.format(rows=math.prod(shape) // width, width=width, dataset=escape(dataset))
    with tempfile.TemporaryDirectory(prefix="ocp-saddle-") as folder:
        Path(folder, "data.h5").symlink_to(file.absolute())
        index = Path(folder, "data.xdmf")
        index.write_text(_GRID.format(item=item, topology=topology, axes=axes), encoding="utf-8")
        try:
            with _without_standard_error(), XDMFFile(MPI.COMM_SELF, str(index), "r") as xdmf:
                rows = np.array(xdmf.read_geometry_data() if axes else xdmf.read_topology_data())
        except RuntimeError as error:
            if "cell type" in str(error):
                raise InputError(f"this DOLFINx cannot read {topology} from HDF5") from error
            raise InputError(f"its data file {file} is damaged or lacks {dataset}") from error
    return rows if axes else rows[:, np.argsort(vtk_node_order(cell, width))]


@contextmanager
def _without_standard_error() -> Iterator[None]:
    """HDF5 prints a stack of messages with every error."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)

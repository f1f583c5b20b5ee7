"""Find the mesh and its tags among the grids of an XDMF file, whatever they are called."""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocp_saddle._base.errors import InputError
from ocp_saddle._discrete.compat.mesh import vtk_node_order

from .._reference import NODE_COUNTS
from .elements import Block, Elements
from .xdmf_data import Data, are_whole

# By the type's code in a mixed topology: its names, its shape and its number of nodes.
_CELL_TYPES = {
    1: (["polyvertex"], "point", 1),
    2: (["polyline"], "polyline", 2),
    4: (["triangle"], "triangle", 3),
    5: (["quadrilateral"], "quadrilateral", 4),
    6: (["tetrahedron"], "tetrahedron", 4),
    7: (["pyramid"], "pyramid", 5),
    8: (["wedge"], "prism", 6),
    9: (["hexahedron"], "hexahedron", 8),
    34: (["edge_3"], "interval", 3),
    35: (["quadrilateral_9", "quad_9"], "quadrilateral", 9),
    36: (["triangle_6", "tri_6"], "triangle", 6),
    37: (["quadrilateral_8", "quad_8"], "quadrilateral", 8),
    38: (["tetrahedron_10", "tet_10"], "tetrahedron", 10),
    48: (["hexahedron_20", "hex_20"], "hexahedron", 20),
    50: (["hexahedron_27", "hex_27"], "hexahedron", 27),
}
_BY_NAME = {name: (shape, width) for names, shape, width in _CELL_TYPES.values() for name in names}
_LONGEST_RUN = 4096  # cells compared at a time; more would be slow where the types alternate


def read_xdmf(file: Path) -> Elements:
    try:
        root = ElementTree.fromstring(file.read_bytes().lstrip())
    except (ElementTree.ParseError, LookupError) as error:
        raise InputError(f"it is cut off or is not XML ({error})") from error
    grids = list(_grids(root))
    if not grids:
        raise InputError("it has no cells: there is no Grid with a Topology")
    geometries = [g for grid, _ in grids for g in grid.findall("Geometry[DataItem]")]
    topologies = [grid.findall("Topology")[0] for grid, _ in grids]
    attributes = [[] if is_step else _cell_attributes(grid) for grid, is_step in grids]
    data = Data(chain(geometries, topologies, *attributes), file.parent)
    points = _points(geometries, data, [grid.get("Name") for grid, _ in grids])
    blocks: list[Block] = []
    for (grid, _), topology, candidates in zip(grids, topologies, attributes, strict=True):
        runs = list(_runs(topology, data))
        count = sum(len(nodes) for _, nodes in runs)
        tags = _tags(candidates, data, count)
        if tags is not None and len(tags) != count:
            raise InputError(f"the grid {grid.get('Name')!r} does not have one tag for each cell")
        blocks += _blocks(runs, tags)
    blocks = _with_polylines_split(blocks)
    if geometries and any(b.nodes.min() < 0 or b.nodes.max() >= len(points) for b in blocks):
        raise InputError("a cell refers to a node that does not exist")
    return Elements(points, blocks, {})


def _grids(parent: Element, is_step: bool = False) -> Iterator[tuple[Element, bool]]:
    """Each grid with a topology, and whether it is in a time series, of which one step will do."""
    if parent.find("Topology") is not None:
        yield parent, is_step
    is_series = parent.get("CollectionType") == "Temporal"
    children = parent.findall("Domain") + parent.findall("Grid")
    for child in children[:1] if is_series else children:
        yield from _grids(child, is_step or is_series)


def _points(geometries: list[Element], data: Data, grids: list[str | None]) -> np.ndarray:
    """The one set of nodes that all grids repeat or refer to."""
    if not geometries:  # a file of facets may rely on the nodes of its mesh
        return np.empty((0, 3))
    first, *others = (_coordinates(geometry, data) for geometry in geometries)
    if not all(np.array_equal(first, other) for other in others):
        raise InputError(f"it holds more than one mesh, in the grids {', '.join(map(repr, grids))}")
    return first


def _coordinates(geometry: Element, data: Data) -> np.ndarray:
    axes = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if axes not in ("XY", "XYZ"):
        raise InputError(f"its geometry type {axes} is not supported, only XY and XYZ")
    return _rows(data.numbers(geometry).astype(float), len(axes))


def _rows(numbers: np.ndarray, width: int) -> np.ndarray:
    if len(numbers) % width:
        raise InputError(f"{len(numbers)} numbers do not fill rows of {width}")
    return numbers.reshape(-1, width)


def _blocks(runs: list[tuple[str, np.ndarray]], tags: np.ndarray | None) -> Iterator[Block]:
    for shape, nodes in runs:
        if nodes.shape[1] in NODE_COUNTS.get(shape, ()):
            nodes = nodes[:, vtk_node_order(shape, nodes.shape[1])]
        if tags is not None:
            own, tags = np.split(tags, [len(nodes)])
            yield from (Block(shape, nodes[own == n], frozenset({int(n)})) for n in np.unique(own))
        elif len(nodes):
            yield Block(shape, nodes, frozenset())


def _with_polylines_split(blocks: list[Block]) -> list[Block]:
    """A polyline is a chain of edges. It may also list the nodes in the middle of curved edges."""
    curved = [b for b in blocks if b.nodes.shape[1] in NODE_COUNTS.get(b.shape, ())[1:]]
    middles = [b.nodes[:, NODE_COUNTS[b.shape][0] :].ravel() for b in curved]
    split = [block for block in blocks if block.shape != "polyline"]
    for block in (block for block in blocks if block.shape == "polyline"):
        line, place = np.nonzero(~np.isin(block.nodes, np.concatenate([[], *middles])))
        vertices = block.nodes[line, place]
        edges = np.column_stack([vertices[:-1], vertices[1:]])[line[:-1] == line[1:]]
        if len(edges):
            split.append(Block("interval", edges, block.groups))
    return split


def _cell_attributes(grid: Element) -> list[Element]:
    """The grid's scalar cell data: gmsh's physical groups first, then integers, then floats."""
    candidates = [
        attribute
        for attribute in grid.findall("Attribute[@Center='Cell'][DataItem]")
        if attribute.get("AttributeType", attribute.get("Type", "Scalar")).lower() == "scalar"
        and attribute.get("Name") != "gmsh:geometrical"
    ]
    return sorted(
        candidates,
        key=lambda a: (a.get("Name") != "gmsh:physical", _number_type(a) in ("Float", None)),
    )


def _number_type(attribute: Element) -> str | None:
    """None means Float by the standard, and is how DOLFINx writes its tags."""
    item = attribute.findall("DataItem")[0]
    return item.get("NumberType", item.get("DataType"))


def _tags(attributes: list[Element], data: Data, count: int) -> np.ndarray | None:
    """The first attribute that holds whole numbers. Other floats are a field, such as a density."""
    for attribute in attributes:
        rows, *widths = attribute.findall("DataItem")[0].get("Dimensions", "").split() or [""]
        if rows == str(count) and set(widths) - {"1"}:  # a vector that does not declare its type
            continue
        kind = _number_type(attribute)
        if kind not in ("Float", None):
            return data.integers(attribute)
        # A field that cannot be read is no reason to refuse the mesh.
        with suppress(ValueError) if kind == "Float" else nullcontext():
            numbers = data.numbers(attribute)
            if are_whole(numbers) and (kind is None or len(numbers) == count):
                return numbers.astype(np.int64)
    return None


def _runs(topology: Element, data: Data) -> Iterator[tuple[str, np.ndarray]]:
    """The shape and the nodes of each run of like cells."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name == "mixed":
        yield from _mixed_runs(data.integers(topology))
    elif name in _BY_NAME:
        shape, width = _BY_NAME[name]
        nodes = data.integers(topology) - int(topology.get("BaseOffset", 0))
        yield shape, _rows(nodes, int(topology.get("NodesPerElement", width)))
    else:
        raise InputError(f"its cell type {name!r} is not supported")


def _mixed_runs(numbers: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each cell is its type's code, for points and lines their number of nodes, and its nodes."""
    while len(numbers):
        if numbers[0] not in _CELL_TYPES:
            raise InputError(f"its cell type with the code {numbers[0]} is not supported")
        _, shape, width = _CELL_TYPES[numbers[0]]
        head = 2 if numbers[0] <= 2 else 1
        if head == 2:
            width = int(numbers[1]) if len(numbers) > 1 else 0
            if width < 1:
                raise InputError("a point or line in its mixed topology has no nodes")
        stride = head + width
        heads = sliding_window_view(numbers[: _LONGEST_RUN * stride], head)[::stride]
        differs = (heads != numbers[:head]).any(axis=1)
        run, numbers = np.split(numbers, [stride * np.append(differs, True).argmax()])
        yield shape, _rows(run, stride)[:, head:]

"""The built-in domains. Rank 0 meshes them, so they are the same on any number of ranks."""

import itertools
import math
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
from mpi4py import MPI

from ocp_saddle._base.errors import InputError
from ocp_saddle._base.user_arrays import as_numbers

from ._distribution import MeshArrays, distribute, from_first_rank
from ._domain import Domain, from_parts
from ._files.elements import Block, Elements, to_arrays
from ._files.gmsh_process import run_gmsh
from ._memory import check_memory

_SMALL = 20_000  # nodes, up to which starting gmsh is most of the cost and a mesh is remembered
_SIDES = {
    2: ("left", "right", "bottom", "top"),
    3: ("left", "right", "front", "back", "bottom", "top"),
}


def unit_interval(h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """[0, 1] as ceil(1/h) equal cells. The facet groups are left and right, numbered 1 and 2."""
    return _unit_box("interval", 1, h, comm)


def unit_square(h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """[0, 1]^2 as ceil(1/h)^2 squares, each cut into two right triangles.

    The facet groups are left, right, bottom and top, numbered 1 to 4.
    """
    return _unit_box("square", 2, h, comm)


def unit_cube(h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """[0, 1]^3 as ceil(1/h)^3 cubes, each cut into six tetrahedra.

    The facet groups are left, right (x), front, back (y), bottom and top (z), numbered 1 to 6.
    """
    return _unit_box("cube", 3, h, comm)


def rectangle(lower: Any, upper: Any, h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Between two corners, as equal rectangles with sides up to h, each cut into two triangles.

    The facet groups are those of `unit_square`.
    """
    return _between_corners(lower, upper, 2, h, comm)


def box(lower: Any, upper: Any, h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Between two corners, as equal bricks with sides up to h, each cut into six tetrahedra.

    The facet groups are those of `unit_cube`.
    """
    return _between_corners(lower, upper, 3, h, comm)


def unit_disc(h: float, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The unit disc in unstructured triangles with sides near h, with a node at the centre."""
    h = _checked_size(h)
    nodes = 2 * math.pi / math.sqrt(3) / h / h
    check_memory(comm, nodes, 2, f"the mesh size h = {h:g}")
    generate = _remembered if nodes <= _SMALL else _generate
    arrays = from_first_rank(comm, lambda: generate("disc", h))
    return from_parts(*distribute(comm, replace(arrays, snap=_onto_unit_circle)))


def _unit_box(shape: str, dim: int, h: float, comm: MPI.Comm) -> Domain:
    h = _checked_size(h)
    nodes = math.prod([1 / h + 1] * dim)
    check_memory(comm, nodes, dim, f"the mesh size h = {h:g}")
    divisions = _divisions(1.0, h)
    generate = _remembered if nodes <= _SMALL else _generate
    arrays = from_first_rank(comm, lambda: generate(shape, divisions))
    on_grid = np.abs(np.round(arrays.points * divisions)) / divisions  # gmsh is off by 1e-12
    return from_parts(*distribute(comm, replace(arrays, points=on_grid)))


def _between_corners(lower: Any, upper: Any, dim: int, h: float, comm: MPI.Comm) -> Domain:
    h = _checked_size(h)
    low, high = as_numbers(lower, "the lower corner"), as_numbers(upper, "the upper corner")
    if not (low.shape == high.shape == (dim,) and np.isfinite([low, high]).all()):
        raise InputError(f"each corner needs {dim} finite coordinates, not {lower!r} and {upper!r}")
    if not (low < high).all():
        raise InputError(f"each coordinate of {lower!r} must be less than that of {upper!r}")
    sides = (high - low).tolist()
    check_memory(comm, math.prod(max(x / h, 1) + 1 for x in sides), dim, f"the mesh size h = {h:g}")
    counts = [_divisions(side, h) for side in sides]

    def make() -> MeshArrays:
        arrays = to_arrays(_lattice(counts), repeated_cells=False)
        axes = [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]
        points = [axis[index] for axis, index in zip(axes, arrays.points.T, strict=True)]
        return replace(arrays, points=np.column_stack(points))

    return from_parts(*distribute(comm, from_first_rank(comm, make)))


def _divisions(length: float, h: float) -> int:
    return max(math.ceil((1 - 1e-9) * length / h), 1)  # 1 / (1 / 49) is a little over 49


def _lattice(counts: list[int]) -> Elements:
    """Unit boxes, so many along each axis, cut into simplices. The coordinates are integers."""
    dim, shape = len(counts), [count + 1 for count in counts]
    nodes, points = np.arange(math.prod(shape)).reshape(shape), np.indices(shape).reshape(dim, -1).T
    blocks = [_kuhn_cut(nodes, frozenset())]
    for number, (axis, end) in enumerate(itertools.product(range(dim), (0, -1)), start=1):
        blocks.append(_kuhn_cut(nodes.take(end, axis), frozenset({number})))
    names = {(dim - 1, number): name for number, name in enumerate(_SIDES[dim], start=1)}
    return Elements(points, blocks, names)


def _kuhn_cut(nodes: np.ndarray, groups: frozenset[int]) -> Block:
    """The simplices of a grid of node numbers."""
    offsets = itertools.product((slice(-1), slice(1, None)), repeat=nodes.ndim)
    return _simplices(np.column_stack([nodes[offset[::-1]].ravel() for offset in offsets]), groups)


def _checked_size(h: float) -> float:
    if isinstance(h, Real) and 0 < float(h) < math.inf:
        return float(h)
    raise InputError(f"the mesh size h must be a positive, finite number, not {h!r}")


def _generate(shape: str, argument: float) -> MeshArrays:
    elements = _interval(int(argument)) if shape == "interval" else run_gmsh(shape, argument)
    if shape == "cube":
        blocks = [_as_simplices(b, elements.points) for b in elements.blocks if b.dim >= 2]
        elements = replace(elements, blocks=blocks)
    elif shape == "disc":
        blocks = [_from_left_to_right(block, elements.points) for block in elements.blocks]
        elements = replace(elements, blocks=blocks)
    return to_arrays(elements, repeated_cells=False)


def _from_left_to_right(block: Block, points: np.ndarray) -> Block:
    """Children inherit the order, and DOLFINx takes half as long again over gmsh's own."""
    order = np.argsort(points[block.nodes, 0].sum(axis=1), kind="stable")
    return replace(block, nodes=block.nodes[order])


_remembered = lru_cache(maxsize=16)(_generate)


def _interval(divisions: int) -> Elements:
    nodes = np.arange(divisions + 1)
    blocks = [
        Block("interval", np.column_stack([nodes[:-1], nodes[1:]]), frozenset()),
        Block("point", nodes[:1, None], frozenset({1})),
        Block("point", nodes[-1:, None], frozenset({2})),
    ]
    return Elements(nodes[:, None] / divisions, blocks, {(0, 1): "left", (0, 2): "right"})


def _as_simplices(boxes: Block, points: np.ndarray) -> Block:
    order = np.argsort((points @ [1, 2, 4])[boxes.nodes], axis=1)
    return _simplices(np.take_along_axis(boxes.nodes, order, axis=1), boxes.groups)


def _simplices(corners: np.ndarray, groups: frozenset[int]) -> Block:
    """Kuhn's cut: one simplex for each path along edges from a box's lowest corner to its highest.

    Column x + 2 y + 4 z of `corners` has the node at the corner (x, y, z) of each box. The cut has
    no obtuse angle, and refining it gives the same cut of the finer grid.
    """
    dim = corners.shape[1].bit_length() - 1
    paths = [np.cumsum([0, *steps]) for steps in itertools.permutations([1, 2, 4][:dim])]
    shape = ("interval", "triangle", "tetrahedron")[dim - 1]
    return Block(shape, corners[:, np.array(paths)].reshape(-1, dim + 1), groups)


def _onto_unit_circle(points: np.ndarray) -> np.ndarray:
    return points / np.linalg.norm(points, axis=1, keepdims=True)

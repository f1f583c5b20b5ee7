"""How a reference cell is cut into 2^dim children."""

import itertools
from functools import cache

import numpy as np

from .._reference import basis_values, facet_vertices, lagrange

# A child's vertex is the midpoint of the two parent vertices that its digits name.
_TRIANGLE = ["00 01 02", "01 11 12", "02 12 22", "12 02 01"]
# Bey's rule: four corners, and the octahedron between them cut along the diagonal 02-13.
_TETRAHEDRON = [
    *("00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"),
    *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
]
# Renumbering the vertices gives the cuts along the other two diagonals.
_TETRAHEDRON_ORDERS = [(0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)]
# Diagonals whose lengths agree to this share count as equal, so that rounding decides nothing.
_TIE = 1e-6


@cache
def child_vertices(shape: str) -> np.ndarray:
    """Reference coordinates [kind of child, vertex, axis].

    There is one kind for each child, and on tetrahedra one for each child of each of three cuts.
    """
    vertices = lagrange(shape, 1).points
    if shape == "triangle":
        return _midpoints(vertices, _TRIANGLE)
    if shape == "tetrahedron":
        cuts = [_midpoints(vertices[list(order)], _TETRAHEDRON) for order in _TETRAHEDRON_ORDERS]
        return np.concatenate(cuts)
    return np.array([(corner + vertices) / 2 for corner in vertices])


def _midpoints(vertices: np.ndarray, children: list[str]) -> np.ndarray:
    pairs = [[divmod(int(digits), 10) for digits in child.split()] for child in children]
    return vertices[np.array(pairs)].mean(axis=2)


def child_kinds(shape: str, cell_points: np.ndarray) -> np.ndarray:
    """kinds[cell, child], from the coordinates [cell, node, axis]."""
    if shape != "tetrahedron":
        return np.tile(np.arange(len(child_vertices(shape)), dtype=np.uint8), (len(cell_points), 1))
    return (8 * _shortest_diagonal(cell_points)[:, None] + np.arange(8)).astype(np.uint8)


def _shortest_diagonal(x: np.ndarray) -> np.ndarray:
    """Cutting along it keeps the children from flattening."""
    diagonals = [x[:, a] + x[:, c] - x[:, b] - x[:, d] for a, b, c, d in _TETRAHEDRON_ORDERS]
    lengths = np.linalg.norm(diagonals, axis=2)
    return np.argmax(lengths <= (1 + _TIE) * lengths.min(axis=0), axis=0)


def in_parent(shape: str, points: np.ndarray) -> np.ndarray:
    """Where reference points of a child lie in the parent: [kind, point, axis]."""
    return basis_values(lagrange(shape, 1), points) @ child_vertices(shape)


@cache
def child_nodes(shape: str, degree: int) -> np.ndarray:
    """nodes[kind, node of the child], among the parent's Lagrange nodes of twice the degree."""
    wanted = in_parent(shape, lagrange(shape, degree).points)
    lattice = lagrange(shape, 2 * degree).points
    return np.linalg.norm(wanted[:, :, None] - lattice, axis=3).argmin(axis=2)


@cache
def parent_sides(shape: str) -> np.ndarray:
    """sides[kind, side of the child]: the parent's side that it lies in, or -1."""
    sides, linear = facet_vertices(shape), lagrange(shape, 1)
    found = np.full((len(child_vertices(shape)), len(sides)), -1)
    for kind, vertices in enumerate(child_vertices(shape)):
        weights = basis_values(linear, vertices)
        for inner, outer in itertools.product(range(len(sides)), repeat=2):
            if np.allclose(weights[np.ix_(sides[inner], sides[outer])].sum(axis=1), 1):
                found[kind, inner] = outer
    return found

"""Facts about reference cells."""

import basix
import numpy as np

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
# Nodes in a supported cell of first and of second order.
NODE_COUNTS = {
    "interval": (2, 3),
    "triangle": (3, 6),
    "quadrilateral": (4, 9),
    "tetrahedron": (4, 10),
    "hexahedron": (8, 27),
}


def lagrange(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    cell = getattr(basix.CellType, shape)
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )


def basis_values(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """values[point, basis function], rounded so that 0, 1/2 and 1 are exact."""
    values = element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
    return np.round(values * 2.0**44) / 2.0**44


def facet_vertices(shape: str) -> np.ndarray:
    """The cell's vertices on each of its facets."""
    return np.array(basix.topology(getattr(basix.CellType, shape))[-2])

"""What differs between DOLFINx versions in choosing a space to write functions in."""

from typing import Any

from .fem import function_space, reference_element
from .mesh import cell_shape


def degree(space: Any) -> int:
    return int(reference_element(space).degree)


def lagrange_space(mesh: Any, order: int, *, continuous: bool) -> Any:
    tensor_product = cell_shape(mesh) in ("quadrilateral", "hexahedron")
    family = "Lagrange" if continuous else "DQ" if tensor_product else "DG"
    return function_space(mesh, family, order)

"""What differs between DOLFINx versions in looking at a space and its functions, to write them."""

from typing import Any

import dolfinx
import numpy as np


def _value(attribute: Any) -> Any:
    """Several methods became properties."""
    return attribute() if callable(attribute) else attribute


def degree(space: Any) -> int:
    return int(_value(space.ufl_element().degree))


def is_continuous(space: Any) -> bool:
    return len(space.dofmap.dof_layout.entity_dofs(0, 0)) > 0


def reference_nodes(space: Any) -> np.ndarray:
    """Where a Lagrange space has its degrees of freedom in the reference cell."""
    return np.asarray(_value(space.element.interpolation_points))


def lagrange_space(mesh: Any, order: int, *, continuous: bool) -> Any:
    simplex = mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron")
    family = "Lagrange" if continuous else "DG" if simplex else "DQ"
    create = getattr(dolfinx.fem, "functionspace", dolfinx.fem.FunctionSpace)
    return create(mesh, (family, order))


def add_ghosts_to_owners(function: Any) -> None:
    modes = getattr(dolfinx.la, "InsertMode", None) or dolfinx.la.ScatterMode
    function.x.scatter_reverse(modes.add)

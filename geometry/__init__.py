"""Meshes with named parts: built-in shapes, the user's files and the user's own meshes.

May import `_discrete.compat` and `_base`.
"""

from .._discrete import compat  # noqa: F401  (first: it refuses an unsupported DOLFINx)
from ._domain import Domain
from ._read import read_mesh
from ._shapes import box, rectangle, unit_cube, unit_disc, unit_interval, unit_square

__all__ = [
    "Domain",
    "box",
    "read_mesh",
    "rectangle",
    "unit_cube",
    "unit_disc",
    "unit_interval",
    "unit_square",
]

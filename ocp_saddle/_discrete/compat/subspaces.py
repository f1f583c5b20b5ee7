"""Collapses the subspaces that DOLFINx gets wrong.

Release 0.5 crashes on a rank without cells. Releases 0.5 and 0.11 leave out the permutation of the
nodes on an edge when they collapse a vector field: from degree 3 on, its cells do not fit together.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.parallel import on_any_rank
from .fem import collapse
from .jit import safe_compilation
from .mesh import cell_dofs


def collapse_anywhere(subspace: Any) -> tuple[Any, np.ndarray]:
    """Like `collapse`, but in those cases it makes the space from its element. Collective."""
    mesh, theirs = subspace.mesh, cell_dofs(subspace)
    if not (subspace.num_sub_spaces or on_any_rank(mesh.comm, len(theirs) == 0)):
        return collapse(subspace)
    create = getattr(fem, "functionspace", None) or fem.FunctionSpace
    with safe_compilation():
        space = create(mesh, subspace.ufl_element())
    nodes, width = space.dofmap.index_map, space.dofmap.index_map_bs
    entries = np.empty((nodes.size_local + nodes.num_ghosts, width), dtype=np.int32)
    entries[cell_dofs(space).ravel()] = theirs.reshape(-1, width)
    return space, entries.ravel()

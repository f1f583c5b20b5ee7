"""Turn a user's MeshTags into labels and groups."""

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ocp_saddle._base.errors import InputError
from ocp_saddle._base.parallel import collective_errors
from ocp_saddle._discrete.compat.mesh import cell_shape

from ._groups import Groups
from ._parts import Cells, Facets, cell_facets, local_count
from ._reference import facet_vertices


def tagged_cells(mesh: Mesh, tags: Any) -> Cells:
    if isinstance(tags, Cells):  # from a reader, a shape or a refinement
        return tags
    dim = mesh.topology.dim
    if tags is None:
        return Cells(mesh, np.zeros(local_count(mesh, dim), dtype=np.uint8), Groups())
    return Cells(mesh, *_labels(mesh, tags, dim, "cell_tags"))


def tagged_facets(mesh: Mesh, tags: Any) -> Facets:
    if isinstance(tags, Facets):
        return tags
    dim, sides = mesh.topology.dim, len(facet_vertices(cell_shape(mesh)))
    if tags is None:
        return Facets(mesh, np.zeros((local_count(mesh, dim), sides), dtype=np.uint8), Groups())
    labels, groups = _labels(mesh, tags, dim - 1, "facet_tags")
    return Facets(mesh, labels[cell_facets(mesh, sides)], groups)


def _labels(mesh: Mesh, tags: Any, dim: int, argument: str) -> tuple[np.ndarray, Groups]:
    count = local_count(mesh, dim)
    with collective_errors(mesh.comm):
        if getattr(tags, "dim", None) != dim or np.any(tags.indices >= count):
            raise InputError(f"{argument} must be MeshTags of dimension {dim} on this mesh")
        if np.any(tags.values != np.round(tags.values)):
            raise InputError(f"the values of {argument} must be whole numbers")
    numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(tags.values))))
    labels = np.zeros(count, dtype=np.min_scalar_type(len(numbers)))
    labels[tags.indices] = 1 + np.searchsorted(numbers, tags.values)
    return labels, Groups({int(n): frozenset({i + 1}) for i, n in enumerate(numbers)})

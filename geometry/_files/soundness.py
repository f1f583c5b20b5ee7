"""Faults in a file's cells that would stop DOLFINx on some ranks, or give NaN much later."""

import numpy as np

from ocp_saddle._base.errors import InputError

from .._distribution import MeshArrays
from .._reference import facet_vertices, lagrange

# A cell's size over the product of its edges' lengths. A larger value would refuse thin layers.
_DEGENERATE = 1e-14


def check_cells(arrays: MeshArrays) -> None:
    degenerate = _degenerate_cells(arrays)
    if len(degenerate):
        place = ", ".join(f"{x:g}" for x in arrays.points[arrays.cells[degenerate[0], 0]])
        raise InputError(
            f"{len(degenerate)} of its cells are collapsed or twisted, the first at ({place})"
        )
    if _has_branching_facet(arrays):
        raise InputError("its cells overlap or branch: some facet belongs to more than two")


def _degenerate_cells(arrays: MeshArrays) -> np.ndarray:
    """Those with a repeated vertex, or whose Jacobian at the centre has dependent columns."""
    linear = lagrange(arrays.shape, 1)
    vertices = arrays.cells[:, : linear.dim]
    repeats = (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any(axis=1)
    gradients = linear.tabulate(1, linear.points.mean(axis=0, keepdims=True))[1:, 0, :, 0]
    tangents = gradients @ (arrays.points[vertices] - arrays.points[vertices[:, :1]])
    if tangents.shape[1] == tangents.shape[2]:
        sizes = np.abs(np.linalg.det(tangents))
    else:
        sizes = np.linalg.norm(np.cross(tangents[:, 0], tangents[:, 1]), axis=1)
    return np.flatnonzero(
        repeats | (sizes <= _DEGENERATE * np.linalg.norm(tangents, axis=2).prod(axis=1))
    )


def _has_branching_facet(arrays: MeshArrays) -> bool:
    """Facets are compared by a sum of random 64-bit keys, which is much faster than by rows."""
    keys = np.random.default_rng(0).integers(2**64, size=len(arrays.points), dtype=np.uint64)
    sums = [keys[arrays.cells[:, side]].sum(axis=1) for side in facet_vertices(arrays.shape)]
    ordered = np.sort(np.concatenate(sums))
    return bool((ordered[2:] == ordered[:-2]).any())

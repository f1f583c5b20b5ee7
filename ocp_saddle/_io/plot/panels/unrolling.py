"""Segments in any order, laid out along one axis: a coordinate, or else arc length."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components, depth_first_order

from ..samples.pieces import Pieces

# A coordinate serves as the axis if it grows by at least this share of each segment's length. With
# a smaller share, steep stretches would be squeezed.
_LEAST_ALIGNED = 0.7


@dataclass(frozen=True)
class Curve:
    """Segments from left to right. A point is a segment of no length."""

    positions: np.ndarray  # [segment, end]
    values: np.ndarray  # as in Pieces, with NaN for what is not drawn
    continues: np.ndarray  # whether a segment starts at the node where the one before ends
    labels: np.ndarray
    axis: str


def unroll(pieces: Pieces, *, whole: bool = True) -> Curve:
    """Unless `whole`, arc length leaves out each connected part of which nothing is shown."""
    corners, axis = pieces.corners, _axis(pieces)
    if axis is None:
        order, ends = _walk(corners, pieces.nodes, pieces.shown | whole)
    else:
        order = np.argsort(corners[:, :, axis].mean(axis=1))
        if min(corners.shape[1:]) > 1:  # the rest of a boundary would fold back over the graph
            order = order[pieces.shown[order]]
        ends = np.argsort(corners[order, :, axis], axis=1)[:, [0, -1]]
    corners, nodes, values = (
        array[order[:, None], ends] for array in (corners, pieces.nodes, pieces.values)
    )
    values = np.where(pieces.shown[order, None, None] & np.isfinite(values), values, np.nan)
    continues = np.append(False, nodes[1:, 0] == nodes[:-1, 1])
    if axis is not None:
        return Curve(corners[:, :, axis], values, continues, pieces.labels[order], "xyz"[axis])
    arc = np.append(0, np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1).cumsum())
    start = np.where(np.abs(corners[0, 0]) > 1e-9 * arc[-1], corners[0, 0], 0.0)
    label = f"arc length from ({', '.join(f'{x:.3g}' for x in start)})"
    if corners.shape[2] == 2 and nodes[0, 0] in nodes[:, 1]:
        label += ", anticlockwise"
    return Curve(
        np.column_stack([arc[:-1], arc[1:]]), values, continues, pieces.labels[order], label
    )


def _axis(pieces: Pieces) -> int | None:
    """The coordinate along which the shown segments run, side by side, if there is one."""
    if min(pieces.corners.shape[1:]) == 1:  # points, or a mesh of intervals
        return 0
    corners = pieces.corners[pieces.shown]
    lengths = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    for axis in range(corners.shape[2] if len(corners) else 0):
        starts, ends = np.sort(corners[:, :, axis], axis=1).T
        apart = np.sort(starts)[1:] >= np.sort(ends)[:-1] - 1e-6 * lengths.min()
        if (ends - starts >= _LEAST_ALIGNED * lengths).all() and apart.all():
            return axis
    return None


def _walk(
    corners: np.ndarray, nodes: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The segments' order and that of their ends. Both depend on the geometry alone.

    A connected part starts at a loose end if it has one, and else at its lowest, leftmost node.
    """
    count = len(nodes)
    _, first, nodes = np.unique(nodes.ravel(), return_index=True, return_inverse=True)
    points = corners.reshape(2 * count, -1)[first]
    # The graph's vertices are the segments and then the nodes.
    links = (np.repeat(np.arange(count), 2), count + nodes)
    graph = coo_matrix((np.ones(2 * count), links), shape=(count + len(first),) * 2)
    graph = (graph + graph.T).tocsr()
    parts = connected_components(graph)[1][count:]
    rounded = np.round((points - points.min(axis=0)) / np.ptp(points, axis=0).max(), 9)
    ranking = np.lexsort((*rounded.T, np.bincount(nodes) != 1))
    starts = ranking[np.sort(np.unique(parts[ranking], return_index=True)[1])]
    nodes = nodes.reshape(count, 2)
    orders, all_ends = [], []
    for start in starts:
        visited, before = depth_first_order(graph, count + start)
        order = visited[visited < count]
        if not wanted[order].any():
            continue
        backwards = nodes[order, 0] != before[order] - count
        ends = np.column_stack([backwards, ~backwards]).astype(int)
        a, b = np.moveaxis(corners[order[:, None], ends] - points[start], 1, 0)
        is_closed = nodes[order[-1], ends[-1, 1]] == start
        if is_closed and np.sum(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) < 0:
            order, ends = order[::-1], ends[::-1, ::-1]
        orders.append(order)
        all_ends.append(ends)
    return np.concatenate(orders), np.concatenate(all_ends)

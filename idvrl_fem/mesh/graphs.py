"""What hangs together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from idvrl_fem.runtime.arrays import Floats, Ints


def _graph(count: int, pairs: Ints) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))


def components(count: int, pairs: Ints) -> Ints:
    """For each of `count` things, the number of its group, where `pairs` are linked."""
    return np.asarray(connected_components(_graph(count, pairs), directed=False)[1])


def spokes(rows: Ints) -> Ints:
    """Pairs that link the first entry of each row to its others. -1 is no entry."""
    pairs = np.column_stack([np.repeat(rows[:, 0], rows.shape[1] - 1), rows[:, 1:].ravel()])
    return pairs[pairs[:, 1] >= 0]


def distances_along(points: Floats, lines: Ints) -> Floats | None:
    """Each point's distance from one end, if the lines form a single curve with two ends."""
    degrees = np.bincount(lines.ravel(), minlength=len(points))
    ends = np.flatnonzero(degrees == 1)
    if len(ends) != 2 or degrees.max() > 2:
        return None
    start = min(ends, key=lambda end: tuple(points[end]))
    order = depth_first_order(_graph(len(points), lines), start, directed=False)[0]
    if len(order) < len(points):
        return None
    distances = np.zeros(len(points))
    distances[order[1:]] = np.linalg.norm(np.diff(points[order], axis=0), axis=1).cumsum()
    return distances

"""Searches among points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from idvrl_fem.runtime.arrays import Floats, Ints


class Neighbours:
    """A k-d tree that keeps its points away from zero.

    Firedrake's compiled kernels make the process flush denormal numbers. SciPy's tree then
    recurses without end, and crashes, on some point sets with many coordinates equal to zero.
    """

    def __init__(self, points: Floats) -> None:
        self._origin = points.min(axis=0) - (np.ptp(points, axis=0).max() or 1.0)
        self._tree = KDTree(points - self._origin)

    def nearest(self, points: Floats, within: float = np.inf) -> tuple[Floats, Ints]:
        """Distances and indices."""
        distances, indices = self._tree.query(points - self._origin, distance_upper_bound=within)
        return distances, indices

    def in_balls(self, centres: Floats, radii: Floats) -> Any:
        return self._tree.query_ball_point(centres - self._origin, radii)

    def close_pairs(self, distance: float) -> Ints:
        return np.asarray(self._tree.query_pairs(distance, output_type="ndarray"))

"""Lagrange elements on the reference simplex: corners first, then the middles of the edges."""

from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from idvrl_fem.mesh.simplices import corner_pairs
from idvrl_fem.runtime.arrays import Floats


def basis(barycentric: Floats, degree: int) -> Floats:
    """The basis functions, along the last axis, at the given barycentric coordinates."""
    if degree == 1:
        return barycentric
    first, second = corner_pairs(barycentric.shape[-1]).T
    on_edges = 4 * barycentric[..., first] * barycentric[..., second]
    return np.concatenate([barycentric * (2 * barycentric - 1), on_edges], axis=-1)


@cache
def gauss_rule(dimension: int, exact_degree: int) -> tuple[Floats, Floats]:
    """Stroud's conical rule, as barycentric points and weights that sum to 1."""
    points, weights = np.ones((1, 1)), np.ones(1)
    for level in range(dimension):
        roots, factors = roots_jacobi(exact_degree // 2 + 1, level, 0)
        height = np.repeat((1 + roots) / 2, len(points))[:, None]
        points = np.hstack([(1 - height) * np.tile(points, (len(roots), 1)), height])
        weights = np.outer(factors / factors.sum(), weights).ravel()
    return points, weights

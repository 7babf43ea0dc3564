"""Halve every edge of a mesh."""

import numpy as np

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.generate import box_like
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.runtime.arrays import Ints


def refined(mesh: Mesh) -> Mesh:
    """It covers the same polygon, with the same names. A grid stays one."""
    if mesh.grid and not (mesh.boundaries or mesh.regions):
        return box_like(mesh, [2 * count - 1 for count in mesh.grid])
    edges = mesh.cells[:, simplices.corner_pairs(mesh.dimension + 1)].reshape(-1, 2)
    edges = edges[simplices.label_rows(edges)[1]]

    def split(members: Ints) -> Ints:
        if (corners := members.shape[1]) == 1:
            return members
        own = members[:, simplices.corner_pairs(corners)].reshape(-1, 2)
        middles = len(mesh.points) + simplices.find_rows(own, edges).reshape(len(members), -1)
        return np.hstack([members, middles])[:, simplices.SUBCELLS[corners - 1]].reshape(
            -1, corners
        )

    parts = np.arange(2**mesh.dimension)
    return Mesh(
        np.vstack([mesh.points, mesh.points[edges].mean(axis=1)]),
        split(mesh.cells),
        {name: split(facets) for name, facets in mesh.boundaries.items() if len(facets)},
        {name: np.add.outer(len(parts) * it, parts).ravel() for name, it in mesh.regions.items()},
        origin=mesh.origin,
        unit=mesh.unit,
        aliases=mesh.aliases,
        original=mesh.original,
    )

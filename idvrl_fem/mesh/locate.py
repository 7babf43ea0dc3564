"""Find the cells that hold given points."""

from typing import NamedTuple

import numpy as np

from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.neighbours import Neighbours
from idvrl_fem.runtime.arrays import Floats, Ints


class Locations(NamedTuple):
    """For each point, its cell (-1 outside the mesh) and its barycentric coordinates there."""

    cells: Ints
    barycentric: Floats


def locate(mesh: Mesh, points: Floats, reach: float | None = None) -> Locations:
    """Points within `reach` of the mesh snap onto it.

    By default that is round-off for a flat mesh. On a curved surface it is the size of a cell,
    because the facets only approximate the surface that the user has in mind.
    """
    if reach is None:
        reach = 1e-7 * float(mesh.extent.max())
        if mesh.dimension < mesh.coordinates:
            reach = float(np.median(mesh.cell_measures) ** (1 / mesh.dimension))
    points = points - mesh.lower
    corners = (mesh.points - mesh.lower)[mesh.cells]
    cell, point = _candidates(corners, points, reach)

    near, (distinct, same) = corners[cell], np.unique(cell, return_inverse=True)
    inverses = np.linalg.pinv(corners[distinct, 1:] - corners[distinct, :1])
    local = np.einsum("nc,nck->nk", points[point] - near[:, 0], inverses[same])
    weights = np.column_stack([1 - local.sum(axis=1), local]).clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    distance = np.linalg.norm(np.einsum("nk,nkc->nc", weights, near) - points[point], axis=1)

    order = np.lexsort((distance, point))
    best = order[np.unique(point[order], return_index=True)[1]]
    best = best[distance[best] <= reach]
    found = Locations(np.full(len(points), -1), np.zeros((len(points), mesh.dimension + 1)))
    found.cells[point[best]] = cell[best]
    found.barycentric[point[best]] = weights[best]
    return found


def _candidates(corners: Floats, points: Floats, reach: float) -> tuple[Ints, Ints]:
    """Pairs of a cell and a point inside its bounding ball and box."""
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-9) + reach
    tree = Neighbours(points)
    cells = np.flatnonzero(tree.nearest(centres, within=radii.max())[0] <= radii)
    if not len(cells):
        return cells, cells
    neighbours = tree.in_balls(centres[cells], radii[cells])
    counts = [len(found) for found in neighbours]
    cell, point = np.repeat(cells, counts), np.concatenate(neighbours).astype(int)
    margins = (1e-9 * radii + reach)[:, None]
    inside = (points[point] >= (corners.min(axis=1) - margins)[cell]).all(axis=1)
    inside &= (points[point] <= (corners.max(axis=1) + margins)[cell]).all(axis=1)
    return cell[inside], point[inside]

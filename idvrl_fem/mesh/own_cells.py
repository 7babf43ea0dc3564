"""Keep a file's quadrilaterals, hexahedra and curved edges beside its simplices."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from idvrl_fem.mesh import simplices
from idvrl_fem.mesh.faces import FACES
from idvrl_fem.mesh.mesh import OwnCells
from idvrl_fem.mesh.raw import Block
from idvrl_fem.runtime.arrays import Bools, Floats, Ints

# By a cell's number of nodes, how many lie inside each edge. They follow the corners.
_INSIDE_EDGES = {
    "line": {3: 1, 4: 2},
    "triangle": {6: 1, 7: 1, 9: 2, 10: 2},
    "quad": {8: 1, 9: 1, 12: 2, 16: 2},
    "tetra": {10: 1, 16: 2, 20: 2},
    "hexahedron": {20: 1, 27: 1, 32: 2, 64: 2},
}


def edges_of(kind: str) -> Ints:
    if kind == "line":
        return np.array([[0, 1]])
    pairs = np.array(
        [it for face in FACES[kind] for it in zip(face, np.roll(face, -1), strict=True)]
    )
    return pairs[simplices.label_rows(pairs)[1]]


def own_cells(points: Floats, body: list[Block], renumber: Ints, axes: Bools) -> OwnCells | None:
    """None for straight simplices. `renumber` and `axes` take the file's nodes to the mesh's."""
    kinds, points = (
        {block.kind for block in body},
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
    )
    corners = np.empty((0, body[0].dimension + 1), dtype=int)
    if kinds in ({"quad"}, {"hexahedron"}):
        corners = np.concatenate([renumber[block.corners] for block in body])
        corners = corners[np.sort(simplices.label_rows(corners)[1])]
    has_collapsed = (np.diff(np.sort(corners, axis=1), axis=1) == 0).any()
    if has_collapsed or (not len(corners) and not kinds <= {"line", "triangle", "tetra"}):
        return OwnCells(np.empty((0, 0), dtype=int), np.empty((0, 2), dtype=int), np.empty((0, 0)))
    edges, bends = map(np.concatenate, zip(*(_bends(points, it) for it in body), strict=True))
    once = simplices.label_rows(edges)[1]
    return (
        OwnCells(corners, renumber[edges[once]], bends[once][:, axes])
        if len(corners) or len(once)
        else None
    )


def _bends(points: Floats, block: Block) -> tuple[Ints, Floats]:
    """Formats list the edges in different orders, so each is found by its place."""
    inside = _INSIDE_EDGES[block.kind].get(block.nodes.shape[1])
    if not inside:
        return np.empty((0, 2), dtype=int), np.empty((0, 3))
    edges = block.nodes[:, edges_of(block.kind)]
    others = block.nodes[:, block.corners.shape[1] :][:, : inside * edges.shape[1]]
    others = others.reshape(len(edges), -1, inside)
    straight, middles = points[edges].mean(axis=2), points[others].mean(axis=2)
    absent = others[:, :, 0] == block.nodes[:, :1]  # Readers put the first corner there.
    bends = np.zeros_like(straight)
    for start in range(0, len(edges), 20_000):
        rows = slice(start, start + 20_000)
        gaps = middles[rows, None] - straight[rows, :, None]
        gaps = np.where(absent[rows, None, :, None], 0, gaps)
        distances = np.nan_to_num(np.square(gaps).sum(axis=3))
        nearest = distances.argmin(axis=2)
        for cell in np.flatnonzero((np.diff(np.sort(nearest, axis=1), axis=1) == 0).any(axis=1)):
            nearest[cell] = linear_sum_assignment(distances[cell])[1]
        bends[rows] = np.take_along_axis(gaps, nearest[:, :, None, None], axis=2)[:, :, 0]
    bends *= 9 / 8 if inside == 2 else 1  # The cubic through four nodes, at its middle.
    lengths = np.linalg.norm(points[edges[..., 0]] - points[edges[..., 1]], axis=2)
    is_bent = np.linalg.norm(bends, axis=2) > 1e-6 * lengths
    return edges[is_bent], bends[is_bent]

"""Split quadrilaterals, hexahedra, wedges and pyramids into simplices that still conform."""

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.mesh.raw import Block

FACES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [
        (0, 1, 2, 3),
        (4, 7, 6, 5),
        (0, 4, 5, 1),
        (1, 5, 6, 2),
        (2, 6, 7, 3),
        (3, 7, 4, 0),
    ],
}  # In the order of Abaqus's face numbers S1, S2, ...


def to_simplices(block: Block, points: Floats, mesh_dimension: int) -> tuple[Ints, Ints]:
    """The simplices, and for each the row of `block` that it came from."""
    corners = block.corners
    rows = np.arange(len(corners))
    if corners.shape[1] == block.dimension + 1:
        return corners, rows
    if block.kind == "quad":
        start = corners.argmin(axis=1) if mesh_dimension == 3 else _best_diagonal(points[corners])
        return _halve(corners, start), np.tile(rows, 2)
    # Join the lowest-numbered corner to each face that does not hold it. Neighbours agree, since
    # both cut their shared face through its lowest-numbered corner.
    apex = corners.min(axis=1)
    parts, parents = [], []
    for face in FACES[block.kind]:
        facing = rows[corners[:, face].min(axis=1) != apex]
        triangles = corners[facing][:, face]
        if len(face) == 4:
            triangles, facing = _halve(triangles, triangles.argmin(axis=1)), np.tile(facing, 2)
        parts.append(np.column_stack([apex[facing], triangles]))
        parents.append(facing)
    return np.concatenate(parts), np.concatenate(parents)


def _halve(quads: Ints, start: Ints) -> Ints:
    turned = np.take_along_axis(quads, (start[:, None] + np.arange(4)) % 4, axis=1)
    return np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])


def _best_diagonal(quads: Floats) -> Ints:
    """The diagonal whose halves are most alike in area, which also lies inside a concave quad."""
    normals = np.cross(np.roll(quads, -1, axis=1) - quads, np.roll(quads, 1, axis=1) - quads)
    alike = np.einsum("nkc,nkc->nk", normals[:, :2], normals[:, 2:])
    # The margin keeps round-off from deciding between the equal diagonals of a parallelogram.
    return (alike[:, 0] > alike[:, 1] + 1e-4 * np.abs(alike[:, 1])).astype(int)

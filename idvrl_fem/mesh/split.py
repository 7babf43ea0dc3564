"""Split quadrilaterals, hexahedra, wedges and pyramids into simplices that still conform."""

import numpy as np

from idvrl_fem.mesh.faces import FACES
from idvrl_fem.mesh.raw import Block, merged
from idvrl_fem.runtime.arrays import Floats, Ints


def gather(
    blocks: list[Block], renumber: Ints, points: Floats, mesh_dimension: int
) -> tuple[Ints, dict[str, Ints]]:
    """All blocks as one array of simplices, with the groups as rows of it."""
    parts, groups, offset = [], [], 0
    for block in blocks:
        renumbered = Block(block.kind, renumber[block.corners])
        cells, parents = split_block(renumbered, points, mesh_dimension)
        for name, rows in block.groups.items():
            groups.append((name, offset + np.flatnonzero(np.isin(parents, rows))))
        parts.append(cells)
        offset += len(cells)
    return np.concatenate(parts), merged(groups)


def split_block(block: Block, points: Floats, mesh_dimension: int) -> tuple[Ints, Ints]:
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

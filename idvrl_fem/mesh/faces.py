"""The faces of cells before they are split. Those with fewer than four corners end in -1."""

import numpy as np

from idvrl_fem.mesh.raw import SIDES, Block, named_block, rows_by_value
from idvrl_fem.runtime.arrays import Ints

FACES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0,), (1,)],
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


def faces_of(blocks: list[Block]) -> tuple[Ints, Ints]:
    """Every face that has not collapsed, and its cell, counted through all the blocks."""
    parts, owners, offset = [], [], 0
    for block in blocks:
        for face in FACES[block.kind]:
            nodes = block.nodes[:, face]
            parts.append(np.pad(nodes, ((0, 0), (0, 4 - len(face))), constant_values=-1))
            owners.append(offset + np.arange(len(nodes)))
        offset += len(block.nodes)
    faces = without_repeats(np.concatenate(parts))
    whole = (faces >= 0).sum(axis=1) >= blocks[0].dimension
    return faces[whole], np.concatenate(owners)[whole]


def without_repeats(faces: Ints) -> Ints:
    """A hexahedron with repeated corners stands for a wedge, and then has triangular faces."""
    repeated = faces == np.roll(faces, 1, axis=1)
    faces = np.where(repeated, -1, faces)
    return np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), axis=1)


def face_blocks(faces: Ints, name: str) -> list[Block]:
    return [
        named_block(SIDES[corners], faces[rows, :corners], name)
        for corners, rows in rows_by_value((faces >= 0).sum(axis=1)).items()
    ]

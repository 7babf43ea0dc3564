"""Medit text files.

meshio is not used here: it fails on keywords that it does not know, and on other line breaks
than its own.
"""

import re

import numpy as np

from idvrl_fem.errors import InputError
from idvrl_fem.limits import check_mesh_size
from idvrl_fem.mesh.formats.cursor import Cursor
from idvrl_fem.mesh.raw import Block, NodeNumbers, RawMesh, groups_by_number

_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}
_KEYWORD = re.compile(r"\b(?!nan\b|inf\b)([a-z]{3}\w*)")


def read(text: str) -> RawMesh:
    parts = _KEYWORD.split(re.sub(r"#.*", "", text).lower())
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    if "meshversionformatted" not in sections or "vertices" not in sections:
        raise InputError("this is not a Medit mesh: it lacks MeshVersionFormatted or Vertices")
    coordinates = int(sections.get("dimension", "3"))
    if not 1 <= coordinates <= 3:
        raise InputError(f"Dimension is {coordinates}, and must be 1, 2 or 3")
    cursor = Cursor(sections["vertices"].encode())
    count = cursor.integer()
    check_mesh_size(vertices=count)
    points = cursor.take(count * (coordinates + 1), "f8").reshape(count, coordinates + 1)[:, :-1]
    numbers = np.arange(1, count + 1)
    lookup = NodeNumbers(numbers)
    blocks = []
    for keyword, (kind, width) in _CELLS.items():
        if keyword in sections:
            cursor = Cursor(sections[keyword].encode())
            count = cursor.integer()
            check_mesh_size(cells=count)
            rows = cursor.take(count * (width + 1), "i8").reshape(count, width + 1)
            blocks.append(Block(kind, lookup.rows(rows[:, :-1]), groups_by_number(rows[:, -1])))
    return RawMesh(points, blocks, numbers)

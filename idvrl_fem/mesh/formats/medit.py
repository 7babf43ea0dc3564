"""Medit text files."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Cursor
from idvrl_fem.mesh.formats.tags import group_by_tags
from idvrl_fem.mesh.raw import ENDS_EARLY, KINDS, Block, NodeNumbers, RawMesh
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_CELLS = {
    "edges": "line",
    "triangles": "triangle",
    "quadrilaterals": "quad",
    "tetrahedra": "tetra",
    "pyramids": "pyramid",
    "prisms": "wedge",
    "pentahedra": "wedge",
    "hexahedra": "hexahedron",
    "hexaedra": "hexahedron",
}
_KEYWORD = re.compile(r"\b(?!nan\b|inf\b)([a-z]{3}\w*)", re.IGNORECASE)
_NOT_READ = re.compile(r"poly(gons|hedra)|.*ordering$|includefile", re.IGNORECASE)


def read(source: Source) -> RawMesh:
    parts = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", source.text))
    keys = [key.lower() for key in parts[1::2]]
    sections = dict(zip(keys, parts[2::2], strict=True))
    if "meshversionformatted" not in sections or keys.count("vertices") != 1:
        raise InputError("this is no Medit mesh with MeshVersionFormatted and one list of Vertices")
    for key in filter(_NOT_READ.match, parts[1::2]):
        raise InputError(f"the section {key} is not read. Export triangles or tetrahedra")
    coordinates = int(sections.get("dimension", "3"))
    if not 1 <= coordinates <= 3:
        raise InputError(f"Dimension is {coordinates}, and must be 1, 2 or 3")
    cursor = Cursor(sections["vertices"].encode())
    check_mesh_size(vertices=(count := cursor.integer()))
    points = cursor.take(count * (coordinates + 1), "f8").reshape(count, coordinates + 1)[:, :-1]
    numbers = np.arange(1, count + 1)
    lookup, blocks, references = NodeNumbers(numbers), [], []
    for key, body in zip(keys, parts[2::2], strict=True):
        if (linear := re.sub(r"[pq]\d$", "", key)) in _CELLS:
            cursor, corners = Cursor(body.encode()), KINDS[_CELLS[linear]][1]
            check_mesh_size(cells=(count := cursor.integer()))
            values = cursor.rest("i8")
            width = max(corners, len(values) // max(count, 1) - 1)  # Higher orders list more.
            if len(values) != count * (width + 1):
                raise InputError(f"the {key} do not match their count, or {ENDS_EARLY}")
            rows = values.reshape(count, width + 1)
            blocks.append(Block(_CELLS[linear], lookup.rows(rows[:, :-1])))
            references.append(rows[:, -1])
    return RawMesh(points, blocks, numbers, notes=group_by_tags(blocks, {"ref": references}))

"""Netgen's .vol text, with the names of its materials and boundaries."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, RawMesh, groups_by_number, rows_by_value
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 13: "pyramid"}
_SOLIDS |= {6: "wedge", 12: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")  # From the cells' dimension down.
_KEYWORD = re.compile(r"^[ \t]*([a-z]\w{4,})[ \t]*$", re.MULTILINE)


def read(source: Source) -> RawMesh:
    text, closing, _ = re.sub(r"(?m)^[ \t]*#.*", "", source.text).partition("\nendmesh")
    parts = _KEYWORD.split(text)
    sections = {
        key: [line for line in body.splitlines() if line.strip()]
        for key, body in zip(parts[1::2], parts[2::2], strict=True)
    }
    if "mesh3d" not in sections or not closing:
        raise InputError(f"this is no Netgen mesh, or {ENDS_EARLY}")
    dimension = int(sections.get("dimension", ["3"])[0])

    def rows(key: str) -> Rows:
        count = int(sections[key][0])
        check_mesh_size(*((count, 0) if key == "points" else (0, count)))
        return Rows(sections[key][1 : count + 1], count)

    cells: list[tuple[str, Ints, Ints]] = []
    for key in sections:
        if key == "volumeelements":
            cells += _cells(rows(key), _SOLIDS, tag=0, size=1)
        elif key.startswith("surfaceelements"):
            cells += _cells(rows(key), _SHEETS, tag=1, size=4)
        elif key == "pointelements":
            cells.append(("vertex", (table := rows(key)).integers(0, 1), table.column(1)))
        elif key == "edgesegmentsgi3":
            # The last column counts from 0 through the table of edges.
            cells.append(("line", (table := rows(key)).integers(0, 2), table.column(6) + 1))
        elif key in ("edgesegments", "edgesegmentsgi", "edgesegmentsgi2"):
            table = rows(key)
            # In space, the first column is the face, and the edge has one of its own.
            is_edge = dimension == 3 and key.endswith("2") and (table.column(8) != 1).any()
            cells.append(("line", table.integers(2, 2), table.column(8 if is_edge else 0)))
        elif ("elements" in key or "segments" in key) and key != "curvedelements":
            raise InputError(f"the section '{key}' is not read. Export the mesh for Gmsh")

    blocks = [Block(kind, nodes - 1) for kind, nodes, _ in cells]
    highest = max((block.dimension for block in blocks if len(block.nodes)), default=0)
    for block, (_, _, tags) in zip(blocks, cells, strict=True):
        listed = sections.get(_NAMES[dimension - block.dimension], [])
        pairs = [(*line.split(maxsplit=1), "")[:2] for line in listed[1:]]
        names = {
            int(tag): name.strip() for tag, name in pairs if name.strip() not in ("", "default")
        }
        if block.dimension < highest - 1:  # Netgen numbers every edge and corner.
            names = dict.fromkeys(np.unique(tags).tolist(), "") | names
        block.groups = groups_by_number(tags, names)
    table = rows("points")
    points = table.floats(0, int(table.lengths.min(initial=3)))
    notes = ["left out the curving of the cells, so their sides are straight"]
    return RawMesh(
        points, blocks, np.arange(1, len(points) + 1), notes=notes * ("curvedelements" in sections)
    )


def _cells(rows: Rows, kinds: dict[int, str], tag: int, size: int) -> list[tuple[str, Ints, Ints]]:
    """`tag` and `size` are the columns of the group and of the number of nodes."""
    cells = []
    for count, members in rows_by_value(rows.column(size)).items():
        if count not in kinds:
            raise InputError(f"elements with {count} nodes are not read. Mesh with tetrahedra")
        cells.append(
            (kinds[count], rows.integers(size + 1, count, members), rows.column(tag)[members])
        )
    return cells

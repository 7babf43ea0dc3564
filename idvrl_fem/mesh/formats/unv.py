"""I-DEAS universal files, as Salome, Gmsh and NX write them."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from idvrl_fem.mesh.formats.numbered import numbered_mesh
from idvrl_fem.mesh.formats.numbers import Cursor, whole
from idvrl_fem.mesh.raw import AXISYMMETRIC, ENDS_EARLY, RawMesh, merged
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

# By the number of nodes: the cell, and where its corners stand among the nodes of its edges.
_LINES = {2: ("line", [0, 1]), 3: ("line", [0, 2]), 4: ("line", [0, 3])}
_SHEETS = {3: ("triangle", [0, 1, 2]), 4: ("quad", [0, 1, 2, 3]), 12: ("quad", [0, 3, 6, 9])}
_SHEETS |= dict.fromkeys((6, 7), ("triangle", [0, 2, 4]))
_SHEETS |= dict.fromkeys((8, 9), ("quad", [0, 2, 4, 6]))
_SOLIDS = {
    4: ("tetra", [0, 1, 2, 3]),
    10: ("tetra", [0, 2, 4, 9]),
    5: ("pyramid", [0, 1, 2, 3, 4]),
    13: ("pyramid", [0, 2, 4, 6, 12]),
    6: ("wedge", [0, 1, 2, 3, 4, 5]),
    15: ("wedge", [0, 2, 4, 9, 11, 13]),
    8: ("hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    20: ("hexahedron", [0, 2, 4, 6, 12, 14, 16, 18]),
}
_CUBIC_TRIANGLES = (43, 53, 63, 73, 93)
_NO_CELLS = range(121, 171)  # Rigid links, springs, dampers, gaps and masses.
# The datasets of groups, with the numbers that they give for each member.
_GROUPS = dict.fromkeys((2435, 2452, 2467, 2477), 4) | dict.fromkeys((2417, 2429, 2430, 2432), 2)
_OBSOLETE = (71, 780, 752)
_NODE, _ELEMENT = 7, 8


def read(source: Source) -> RawMesh:
    parts = re.split(r"(?m)^[ \t]*-1[ \t]*$", source.text)
    if len(parts) < 3 or len(parts) % 2 == 0 or parts[-1].strip():
        raise InputError(f"this is no universal file, or {ENDS_EARLY}")
    tables = [np.empty((0, 7))]
    notes: list[str] = []
    members: list[tuple[str, Ints]] = []
    elements: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    for dataset in parts[1::2]:
        header, _, body = dataset.lstrip().partition("\n")
        number = int(header.split()[0].rstrip("b"))
        if number in (15, 781, 2411):
            check_mesh_size(vertices=body.count("\n") // 2)
            tables.append(Cursor(body.replace("D", "E").encode()).rest("f8").reshape(-1, 7))
        elif number == 164:
            notes += _of_the_unit(body)
        elif number == 2412:
            _add_elements(Cursor(body.encode()).rest("i8").tolist(), elements)
        elif number in _GROUPS:
            members += _groups(body.splitlines(), _GROUPS[number])
        elif number in _OBSOLETE:
            raise InputError(f"the obsolete dataset {number} is not read. Export the mesh again")

    table = np.concatenate(tables)
    cells = [
        _cell(*key, np.array(rows)) for key, rows in elements.items() if key[0] not in _NO_CELLS
    ]
    node_sets, element_sets = (
        merged(
            (name, pairs[pairs[:, 0] == wanted, 1])
            for name, pairs in members
            if wanted in pairs[:, 0]
        )
        for wanted in (_NODE, _ELEMENT)
    )
    raw = numbered_mesh(whole(table[:, 0]), table[:, 4:], cells, element_sets, node_sets)
    raw.notes += notes
    raw.names += [name for name, _ in members]
    if others := sum(len(rows) for (kind, _), rows in elements.items() if kind in _NO_CELLS):
        raw.notes.append(f"dropped {others} springs, masses and links, which are no cells")
    if any(81 <= kind <= 85 for kind, _ in elements):
        raw.notes.append(AXISYMMETRIC)
    return raw


def _of_the_unit(body: str) -> Iterator[str]:
    """The second line begins with the file's lengths in a metre."""
    try:
        count = float(body.splitlines()[1].split()[0].upper().replace("D", "E"))
    except (IndexError, ValueError):
        return
    if count > 0 and abs(count - 1) > 1e-6:
        yield (
            f"the file's unit of length is {1 / count:.6g} m. The coordinates are kept as they "
            "are, so state the problem in that unit"
        )


def _add_elements(values: list[int], elements: dict[tuple[int, int], list[list[int]]]) -> None:
    position = 0
    while position < len(values):
        label, kind, _, _, _, count = values[position : position + 6]
        start = position + (9 if kind < 40 else 6)  # Beams have a line for their cross section.
        position = start + count
        if count < 1 or position > len(values):
            raise InputError(f"an element lacks nodes, or {ENDS_EARLY}")
        elements[kind, count].append([label, *values[start:position]])


def _cell(number: int, count: int, rows: Ints) -> tuple[str, Ints, Ints]:
    is_line = number < 40 or number in (171, 172)
    shapes = _LINES if is_line else _SHEETS if number < 100 else _SOLIDS
    if count not in shapes or (number > 172 and number != 312):
        raise InputError(f"elements of type {number} with {count} nodes are not read")
    kind, corners = ("triangle", [0, 3, 6]) if number in _CUBIC_TRIANGLES else shapes[count]
    order = corners + [place for place in range(count) if place not in corners]
    return kind, rows[:, 0], rows[:, 1:][:, order]


def _groups(lines: list[str], width: int) -> Iterator[tuple[str, Ints]]:
    """Each group's name, with the kind and the number of each member."""
    position = 0
    while position < len(lines) and lines[position].strip():
        number, *_, count = lines[position].split()
        name = lines[position + 1].strip() or number
        start = position + 2
        position = start + max(0, -(-int(count) * width // 8))
        values = Cursor("\n".join(lines[start:position]).encode()).take(int(count) * width, "i8")
        yield name, values.reshape(-1, width)[:, :2]

"""Gmsh 2.2 and 4.1, text and binary.

meshio is not used here: it keeps only the first of overlapping groups, and fails when some
entities are in no group or a name is not UTF-8.
"""

import re
from collections import defaultdict

import numpy as np

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.errors import InputError
from idvrl_fem.limits import check_mesh_size
from idvrl_fem.mesh.formats.cursor import Cursor
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, NodeNumbers, RawMesh, groups_by_number
from idvrl_fem.text import decode

# For each kind of cell, Gmsh's type numbers with their node counts.
_NODE_COUNTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 99: 32},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {
    number: (kind, count)
    for kind, counts in _NODE_COUNTS.items()
    for number, count in counts.items()
}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^\s*(\d)\s+(-?\d+)\s+"(.*)"\s*$', re.MULTILINE)


def read(data: bytes) -> RawMesh:
    sections = _sections(data)
    header, _, check = sections["MeshFormat"].partition(b"\n")
    version, binary, size = header.decode().split()
    order = None if binary == "0" else "<" if check.startswith(b"\1") else ">"
    if "ParametricNodes" in sections or not (version.startswith("2") or version == "4.1"):
        raise InputError(f"this variant of Gmsh's format {version} is not read. Save it as 4.1")
    for needed in ("Nodes", "Elements"):
        if needed not in sections:
            raise InputError(f"there is no ${needed} section: nothing was meshed, or {ENDS_EARLY}")
    raw = _read_4(sections, order, f"u{size}") if version == "4.1" else _read_2(sections, order)

    listed = _NAME.findall(decode(sections.get("PhysicalNames", b"")))
    names = {(int(dimension), str(abs(int(tag)))): name for dimension, tag, name in listed}
    assert raw.numbers is not None
    numbers = NodeNumbers(raw.numbers)
    for block in raw.blocks:
        block.nodes = numbers.rows(block.nodes)
        named = defaultdict(list)
        for tag, rows in block.groups.items():
            named[names.get((block.dimension, tag)) or tag].append(rows)
        block.groups = {name: np.concatenate(rows) for name, rows in named.items()}
    return raw


def _sections(data: bytes) -> dict[str, bytes]:
    sections, position = {}, 0
    while start := _SECTION.search(data, position):
        closing = b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise InputError(f"${start[1].decode()} is never closed, so {ENDS_EARLY}")
        sections[start[1].decode()] = data[start.end() : end]
        position = end + len(closing)
    return sections


def _cell_type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh's element type {number} is not read. Mesh with order 1 or 2")
    return _TYPES[number]


def _read_4(sections: dict[str, bytes], order: str | None, size: str) -> RawMesh:
    groups: dict[tuple[int, int], Ints] = {}
    for name in ("Entities", "PartitionedEntities"):
        if name in sections:
            groups |= _entity_groups(Cursor(sections[name], order), size, name != "Entities")

    cursor = Cursor(sections["Nodes"], order)
    block_count, node_count, _, _ = cursor.take(4, size).tolist()
    check_mesh_size(vertices=node_count)
    numbers: list[Ints] = [np.empty(0, dtype=int)]
    points: list[Floats] = [np.empty((0, 3))]
    for _ in range(block_count):
        dimension, _, parametric = cursor.take(3, "i4").tolist()
        count, width = cursor.integer(size), 3 + (dimension if parametric else 0)
        numbers.append(cursor.take(count, size))
        points.append(cursor.take(count * width, "f8").reshape(count, width)[:, :3])

    cursor = Cursor(sections["Elements"], order)
    block_count, cell_count, _, _ = cursor.take(4, size).tolist()
    check_mesh_size(cells=cell_count)
    blocks = []
    for _ in range(block_count):
        dimension, entity, number = cursor.take(3, "i4").tolist()
        count, (kind, width) = cursor.integer(size), _cell_type(number)
        nodes = cursor.take(count * (width + 1), size).reshape(count, width + 1)[:, 1:]
        tags = groups.get((dimension, entity), ())
        blocks.append(Block(kind, nodes, {str(abs(tag)): np.arange(count) for tag in tags}))
    highest = max((dimension for dimension, _ in groups), default=0)
    return RawMesh(np.concatenate(points), blocks, np.concatenate(numbers), {}, highest)


def _entity_groups(cursor: Cursor, size: str, partitioned: bool) -> dict[tuple[int, int], Ints]:
    """The physical tags of each geometric entity."""
    if partitioned:
        cursor.integer(size)
        cursor.take(2 * cursor.integer(size), "i4")
    groups = {}
    for dimension, count in enumerate(cursor.take(4, size).tolist()):
        for _ in range(count):
            entity, parent_dimension = cursor.integer(), dimension
            if partitioned:
                parent_dimension = int(cursor.take(2, "i4")[0])
                cursor.take(cursor.integer(size), "i4")
            cursor.take(6 if dimension else 3, "f8")
            tags = cursor.take(cursor.integer(size), "i4")
            # A cut between partitions inherits the tags of the body that it runs through.
            groups[dimension, entity] = tags if parent_dimension == dimension else tags[:0]
            if dimension:
                cursor.take(cursor.integer(size), "i4")
    return groups


def _read_2(sections: dict[str, bytes], order: str | None) -> RawMesh:
    first_line, _, body = sections["Nodes"].lstrip().partition(b"\n")
    count = int(first_line)
    check_mesh_size(vertices=count)
    if order:
        table = np.frombuffer(body, [("number", order + "i4"), ("point", order + "f8", 3)], count)
        numbers, points = table["number"].astype(int), table["point"].astype(float)
    else:
        rows = Cursor(body).take(4 * count, "f8").reshape(count, 4)
        numbers, points = np.nan_to_num(rows[:, 0]).astype(int), rows[:, 1:]

    first_line, _, body = sections["Elements"].lstrip().partition(b"\n")
    check_mesh_size(cells=int(first_line))
    values = Cursor(body, order).rest("i4")
    blocks = []
    for (number, tag_count), starts in _rows_2(values.tolist(), int(first_line), order).items():
        kind, width = _cell_type(number)
        first_tag = np.array(starts)
        nodes = values[first_tag[:, None] + tag_count + np.arange(width)]
        groups = groups_by_number(np.abs(values[first_tag])) if tag_count else {}
        groups.pop("0", None)
        blocks.append(Block(kind, nodes, groups))
    return RawMesh(points, blocks, numbers)


def _rows_2(values: list[int], count: int, order: str | None) -> dict[tuple[int, int], list[int]]:
    """Where each element's tags start, for each pair of type and number of tags."""
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    position = 0
    while count > 0:
        if position + 3 > len(values):
            raise InputError(f"$Elements holds fewer than it promises, so {ENDS_EARLY}")
        first, second, tag_count = values[position : position + 3]
        # A binary header covers a run of elements, and each of those starts with its own number.
        number, run, skip = (first, second, 1) if order else (second, 1, 0)
        width = skip + tag_count + _cell_type(number)[1]
        position, end = position + 3, position + 3 + run * width
        if run < 1 or tag_count < 0 or end > len(values):
            raise ValueError("an element is incomplete")
        starts[number, tag_count].extend(range(position + skip, end, width))
        position, count = end, count - run
    return starts

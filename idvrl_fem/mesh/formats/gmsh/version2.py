"""Gmsh's formats 1 and 2, in which each element carries its own tags."""

from collections import defaultdict

import numpy as np

from idvrl_fem.mesh.formats.gmsh.cells import cell_type
from idvrl_fem.mesh.formats.numbers import Cursor, Rows
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, groups_by_number
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size


def read(
    sections: dict[str, list[bytes]], order: str | None, is_first: bool
) -> tuple[Ints, Floats, list[Block]]:
    """The blocks hold node numbers, and their groups are named by tag."""
    nodes = [_nodes(section, order, False) for section in sections["Nodes"]]
    nodes += [_nodes(section, order, True) for section in sections["ParametricNodes"]]
    blocks = []
    for section in sections["Elements"]:
        first_line, _, body = section.lstrip().partition(b"\n")
        check_mesh_size(cells=int(first_line))
        values = Cursor(body, order).rest("i4")
        layout = _layout(values.tolist(), int(first_line), order, is_first)
        for (number, tag_count), starts in layout.items():
            kind, width = cell_type(number)
            first_tag = np.array(starts)
            groups = groups_by_number(np.abs(values[first_tag]), {0: ""}) if tag_count else {}
            blocks.append(
                Block(kind, values[first_tag[:, None] + tag_count + np.arange(width)], groups)
            )
    numbers, points = zip(*nodes, strict=True)
    return np.concatenate(numbers), np.concatenate(points), blocks


def _nodes(section: bytes, order: str | None, is_parametric: bool) -> tuple[Ints, Floats]:
    first_line, _, body = section.lstrip().partition(b"\n")
    check_mesh_size(vertices=(count := int(first_line)))
    if not is_parametric:
        return Cursor(body, order).records(count, "i4", 3)
    if not order:
        rows = Rows([line for line in body.decode().splitlines() if line.strip()], count)
        return rows.column(0), rows.floats(1, 3)
    cursor, nodes = Cursor(body, order), []
    for _ in range(count):
        nodes.append(cursor.records(1, "i4", 3))
        cursor.take(int(cursor.take(2, "i4")[0]) % 3, "f8")  # Its place on a curve or surface.
    numbers, points = zip(*nodes, strict=True)
    return np.concatenate(numbers), np.concatenate(points)


def _layout(
    values: list[int], count: int, order: str | None, is_first: bool
) -> dict[tuple[int, int], list[int]]:
    """Where each element's tags start, for each pair of type and number of tags."""
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    position, head = 0, 2 if is_first else 3
    while count > 0:
        if position + 3 > len(values):
            raise InputError(f"$Elements holds fewer than it promises, so {ENDS_EARLY}")
        first, second, third = values[position : position + 3]
        tag_count = 3 if is_first else third  # Two tags, and the number of nodes.
        # A binary header covers a run of elements, and each of those starts with its own number.
        number, run, skip = (first, second, 1) if order else (second, 1, 0)
        width = skip + tag_count + cell_type(number)[1]
        position, end = position + head, position + head + run * width
        if run < 1 or tag_count < 0 or end > len(values):
            raise ValueError("an element is incomplete")
        starts[number, tag_count].extend(range(position + skip, end, width))
        position, count = end, count - run
    if position < len(values):
        raise ValueError("$Elements holds more than it promises")
    return starts

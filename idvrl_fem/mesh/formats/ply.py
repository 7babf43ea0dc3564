"""PLY, as text or binary. Whole numbers on the faces and edges may tag groups."""

import re
from typing import Any, NamedTuple

import numpy as np

from idvrl_fem.mesh.formats.numbers import parse_numbers, whole
from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.formats.tags import group_by_tags
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, RawMesh
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_TYPES |= {
    f"{kind}{bits}": f"{kind[0]}{bits // 8}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)
}
_TYPES |= {"float32": "f4", "float64": "f8"}


class _Property(NamedTuple):
    name: str
    kind: str
    count_kind: str | None  # Only lists have one.


class _Body:
    """Text is read as if it were binary, with a double for every number."""

    def __init__(self, data: bytes, order: str) -> None:
        self._data = data if order else parse_numbers(data.decode()).tobytes()
        self._order, self._position = order, 0

    def _type(self, kind: str) -> np.dtype[Any]:
        return np.dtype(self._order + kind if self._order else "f8")

    def _next_record(self, properties: list[_Property]) -> np.dtype[Any]:
        """The layout of the next row. The lengths of its lists are in the fields `#name`."""
        fields: list[Any] = []
        for name, kind, count_kind in properties:
            length: tuple[int, ...] = ()
            if count_kind:
                at = self._position + np.dtype(fields).itemsize
                length = (int(self._rows(self._type(count_kind), 1, at)[0]),)
                fields.append(("#" + name, self._type(count_kind)))
            fields.append((name, self._type(kind), length))
        return np.dtype(fields)

    def _rows(self, record: np.dtype[Any], most: int, start: int) -> Any:
        if (count := min(most, (len(self._data) - start) // record.itemsize)) < 1:
            raise InputError(ENDS_EARLY)
        return np.frombuffer(self._data, record, count, start)

    def element(self, count: int, properties: list[_Property]) -> dict[str, Any]:
        """Each property's values, flat. Rows are taken in runs whose lists are equally long."""
        runs, most = [], 16
        while count > 0 and properties:
            rows = self._rows(self._next_record(properties), min(count, most), self._position)
            for key in ("#" + part.name for part in properties if part.count_kind):
                rows = rows[: np.append(rows[key] != rows[key][0], True).argmax()]
            runs.append(rows)
            count, most = count - len(rows), 2 * len(rows) + 16
            self._position += rows.nbytes
        keys = runs[0].dtype.names if runs else ()
        return {key: np.concatenate([rows[key].ravel() for rows in runs]) for key in keys}


def read(source: Source) -> RawMesh:
    end = re.search(rb"end_header[ \t]*(\r\n|\n|\r)", source.data)
    if not source.data.lstrip().lower().startswith(b"ply") or not end:
        raise InputError(f"the format is not PLY, or {ENDS_EARLY}")
    order, declared = _header(source.data[: end.start()].decode(errors="replace"))
    if "tristrips" in declared:
        raise InputError("'tristrips' are not read. Save the mesh with ordinary faces")
    check_mesh_size(declared["vertex"][0], declared.get("face", (0,))[0])
    body = _Body(source.data[end.end() :], order)
    elements = {name: body.element(*layout) for name, layout in declared.items()}
    vertices, faces, edges = (elements.get(name, {}) for name in ("vertex", "face", "edge"))
    points = np.column_stack([vertices[axis] for axis in "xyz" if axis in vertices]).astype(float)

    parts = []
    if faces:
        key = "vertex_index" if "vertex_index" in faces else "vertex_indices"
        sizes = whole(faces["#" + key])
        polygons = polygon_blocks(points, whole(faces[key]), np.cumsum(sizes) - sizes, sizes)
        parts += [(block, origins, "face") for block, origins in polygons]
    if ends := [whole(edges.pop(key)) for key in ("vertex1", "vertex2") if key in edges]:
        parts.append(
            (Block("line", np.column_stack([ends[0], ends[1]])), np.arange(len(ends[0])), "edge")
        )
    arrays: dict[str, list[Any]] = {}
    for place, (_, origins, element) in enumerate(parts):
        for name, kind, count_kind in declared[element][1]:
            if not count_kind and name in elements[element]:
                values = elements[element][name][origins].astype(kind)
                arrays.setdefault(name, [None] * len(parts))[place] = values
    blocks = [block for block, _, _ in parts]
    return RawMesh(points, blocks, notes=group_by_tags(blocks, arrays), has_seams=True)


def _header(text: str) -> tuple[str, dict[str, tuple[int, list[_Property]]]]:
    order, declared = "", {}
    properties: list[_Property] = []
    for key, *words in filter(None, map(str.split, text.splitlines())):
        if key == "format":
            order = _ORDERS[words[0]]
        elif key == "element":
            properties = []
            declared[words[0]] = (int(words[1]), properties)
        elif key == "property":
            count_kind = _TYPES[words[1]] if words[0] == "list" else None
            properties.append(_Property(words[-1], _TYPES[words[-2]], count_kind))
    return order, declared

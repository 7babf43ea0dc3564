"""STL, as text or binary. Named solids become regions."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows
from idvrl_fem.mesh.raw import ENDS_EARLY, Block, RawMesh, named_block
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_SOLID = re.compile(r"^[ \t]*solid\b(.*)", re.IGNORECASE | re.MULTILINE)
_VERTEX = re.compile(r"vertex\s+(\S+\s+\S+\s+\S+)", re.IGNORECASE)


def read(source: Source) -> RawMesh:
    solids = [("", _binary(source.data))] if b"\0" in source.data else _text(source.text)
    corners = np.concatenate([part for _, part in solids])
    check_mesh_size(cells=len(corners) // 3)
    # Each triangle lists its own corners. Equal ones get one number, in the order of the file.
    _, first, same = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    nodes = np.argsort(np.argsort(first))[same.ravel()].reshape(-1, 3)
    ends = np.cumsum([len(part) // 3 for _, part in solids])
    blocks = [
        named_block("triangle", part, name) if name else Block("triangle", part)
        for (name, _), part in zip(solids, np.split(nodes, ends[:-1]), strict=True)
    ]
    notes = [f"merged the corners of {len(nodes)} triangles, which STL lists separately"]
    return RawMesh(corners[np.sort(first)], blocks, notes=notes, has_seams=True)


def _binary(data: bytes) -> Floats:
    count = int.from_bytes(data[80:84], "little") or (len(data) - 84) // _TRIANGLE.itemsize
    if len(data) < 84 + max(count, 0) * _TRIANGLE.itemsize:
        raise InputError(f"the format is not STL, or {ENDS_EARLY}")
    return np.frombuffer(data, _TRIANGLE, count, 84)["corners"].reshape(-1, 3).astype(float)


def _text(text: str) -> list[tuple[str, Floats]]:
    parts, solids = _SOLID.split(text), []
    for name, body in zip(parts[1::2], parts[2::2], strict=True):
        facets, *closing = re.split("(?i)end ?solid", body, maxsplit=1)
        corners = Rows(_VERTEX.findall(facets)).floats(0, 3)
        if not closing or len(corners) != 3 * facets.lower().count("endfacet"):
            raise InputError(f"a triangle is incomplete, or {ENDS_EARLY}")
        solids.append((name.strip().strip('"'), corners))
    if not solids:
        raise InputError("the format is not STL: it does not begin with 'solid'")
    return solids

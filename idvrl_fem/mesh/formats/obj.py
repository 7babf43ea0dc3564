"""Wavefront OBJ. Objects, groups and materials name the faces and lines that follow them."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows, parse_numbers, whole
from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.raw import RawMesh, merged, rows_by_value
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError

_UNNAMED = "ungrouped"
_CHANGE_THE_SHAPE = ("curv", "curv2", "surf", "call")


def read(source: Source) -> RawMesh:
    vertices: list[str] = []
    faces: list[str] = []
    seen, states = [], []  # For each face, the vertices so far and its place in `names`.
    current = {"g": [_UNNAMED]}
    names, groups = [[_UNNAMED]], [_UNNAMED]
    for line in re.sub(r"#.*", "", source.text).replace("\\\n", " ").splitlines():
        key, rest = (*line.split(maxsplit=1), "", "")[:2]
        if key == "v":
            vertices.append(rest)
        elif key in ("f", "l", "p"):
            words = re.sub(r"/\S*", "", rest).split()
            size = {"f": len(words), "l": 2, "p": 1}[key]
            for start in range(len(words) - size + 1):
                faces.append(" ".join(words[start : start + size]))
                seen.append(len(vertices))
                states.append(len(names) - 1)
        elif key in ("o", "g", "usemtl"):
            current[key] = (rest.split() or [_UNNAMED]) if key == "g" else [rest.strip()]
            names.append([name for listed in current.values() for name in listed])
            groups += current[key][:1] if key == "g" else []
        elif key in _CHANGE_THE_SHAPE:
            raise InputError(f"'{key}' statements are not read. Export the shape as polygons")

    rows = Rows(vertices)
    points = rows.floats(0, int(rows.lengths.min(initial=3).clip(min=2)))
    sizes = np.array([len(face.split()) for face in faces], dtype=int)
    nodes = whole(parse_numbers(" ".join(faces)))
    nodes = np.where(nodes < 0, nodes + np.repeat(np.array(seen, dtype=int), sizes), nodes - 1)
    blocks = []
    for block, origins in polygon_blocks(points, nodes, np.cumsum(sizes) - sizes, sizes):
        by_state = rows_by_value(np.array(states)[origins])
        block.groups = merged(
            (name, members) for state, members in by_state.items() for name in names[state]
        )
        blocks.append(block)
    # Groups also go by their place in the file, and problem files rely on that.
    aliases = {str(place): name for place, name in enumerate(groups, start=-1)}
    return RawMesh(points, blocks, np.arange(1, len(points) + 1), aliases=aliases, has_seams=True)

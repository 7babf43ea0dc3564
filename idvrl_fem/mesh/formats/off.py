"""Geomview's OFF, with or without colours and normals."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows
from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.raw import RawMesh, rows_by_value
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size


def read(source: Source) -> RawMesh:
    text = re.sub(r"#.*", "", source.text)
    header = re.match(r"\s*(?:(?:ST)?C?N?OFF)?\s*(\d+)\s+(\d+).*", text)
    if not header:
        raise InputError("this is no OFF text in three dimensions. Save the mesh as PLY or OBJ")
    vertices, faces = int(header[1]), int(header[2])
    check_mesh_size(vertices, faces)
    lines = [line for line in text[header.end() :].splitlines() if line.strip()]
    points = Rows(lines[:vertices], vertices).floats(0, 3)
    rows, blocks = Rows(lines[vertices : vertices + faces], faces), []
    for size, members in rows_by_value(rows.column(0)).items():
        nodes, count = rows.integers(1, size, members).ravel(), len(members)
        blocks += polygon_blocks(points, nodes, size * np.arange(count), np.full(count, size))
    return RawMesh(points, [block for block, _ in blocks], has_seams=True)

"""SU2's text format. Markers become boundaries, and each of several zones a region."""

import re

import numpy as np

from idvrl_fem.mesh.formats.numbers import Rows
from idvrl_fem.mesh.raw import ENDS_EARLY, KINDS, Block, RawMesh, named_block, rows_by_value
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_KINDS = {1: "vertex", 3: "line", 5: "triangle", 9: "quad"}
_KINDS |= {10: "tetra", 12: "hexahedron", 13: "wedge", 14: "pyramid"}
_KEYWORD = re.compile(r"^[ \t]*([A-Z_]+)[ \t]*=(.*)", re.MULTILINE)


def read(source: Source) -> RawMesh:
    parts = _KEYWORD.split(re.sub(r"%.*", "", source.text))
    keys = parts[1::3]
    if not {"NDIME", "NPOIN", "NELEM"} <= set(keys):
        raise InputError(f"NDIME, NPOIN or NELEM is missing: this is no SU2 mesh, or {ENDS_EARLY}")
    points, blocks = [np.empty((0, 3))], []
    dimension, offset, zones, markers, marker = 0, 0, 0, 0, ""
    for key, value, body in zip(keys, parts[2::3], parts[3::3], strict=True):
        if key == "NDIME":
            dimension, offset, zones = int(value), sum(map(len, points)), zones + 1
        elif key == "NMARK":
            markers += int(value)
        elif key == "MARKER_TAG":
            marker = value.strip()
        elif key == "NPOIN":
            check_mesh_size(vertices=(count := int(value.split()[0])))
            points.append(
                np.pad(_rows(body, count).floats(0, dimension), ((0, 0), (0, 3 - dimension)))
            )
        elif key == "NELEM":
            zone = str(zones) if keys.count("NDIME") > 1 else ""
            blocks += _cells(body, int(value), offset, zone)
        elif key == "MARKER_ELEMS":
            markers -= 1
            if marker != "SEND_RECEIVE":  # It lists the nodes that partitions share.
                blocks += _cells(body, int(value), offset, marker)
    if markers > 0:
        raise InputError(f"NMARK promises more markers than follow, so {ENDS_EARLY}")
    return RawMesh(np.concatenate(points), blocks)


def _rows(body: str, count: int) -> Rows:
    return Rows([line for line in body.splitlines() if line.strip()][:count], count)


def _cells(body: str, count: int, offset: int, name: str) -> list[Block]:
    check_mesh_size(cells=count)
    rows, blocks = _rows(body, count), []
    for number, members in rows_by_value(rows.column(0)).items():
        if number not in _KINDS:
            raise InputError(f"SU2's element type {number} is not read. Use linear elements")
        kind = _KINDS[number]
        nodes = offset + rows.integers(1, KINDS[kind][1], members)
        blocks.append(named_block(kind, nodes, name) if name else Block(kind, nodes))
    return blocks

"""Gmsh 1, 2, 4.0 and 4.1, text and binary."""

import re
from collections import defaultdict

import numpy as np

from idvrl_fem.mesh.formats.gmsh import version2, version4
from idvrl_fem.mesh.raw import ENDS_EARLY, NodeNumbers, RawMesh, merged
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.text import decode

_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'^[ \t]*(?:(\d)[ \t]+)?(-?\d+)[ \t]+"(.*)"', re.MULTILINE)
_OLD_NAMES = {"NOD": "Nodes", "ELM": "Elements"}


def read(source: Source) -> RawMesh:
    sections = _sections(source.data)
    if not sections["MeshFormat"] and not source.data.lstrip().startswith(b"$NOD"):
        raise InputError("this is no Gmsh file: it lacks $MeshFormat")
    header, _, check = (sections["MeshFormat"] or [b"1 0 8"])[0].lstrip().partition(b"\n")
    version, binary, size = header.decode().split()
    order = None if binary == "0" else "<" if check.startswith(b"\1") else ">"
    if not (float(version) < 3 or float(version) in (4.0, 4.1)) or size not in ("4", "8"):
        raise InputError(f"version {version} of Gmsh's format is not read. Save it as 4.1")
    for needed in ("Nodes", "Elements"):
        if not sections[needed] and not sections["Parametric" + needed]:
            raise InputError(f"there is no ${needed} section: nothing was meshed, or {ENDS_EARLY}")
    if float(version) < 3:
        numbers, points, blocks = version2.read(sections, order, is_first=float(version) < 2)
        raw = RawMesh(points, blocks, numbers, may_lack_cells=any(part.groups for part in blocks))
    else:
        raw = version4.Reader(order, f"u{size}", is_first=float(version) == 4).read(sections)

    listed = _NAME.findall(decode(b"".join(sections["PhysicalNames"])))
    names = {(dimension, str(abs(int(tag)))): name for dimension, tag, name in listed}
    lookup = NodeNumbers(np.asarray(raw.numbers))
    for block in raw.blocks:
        block.nodes = lookup.rows(block.nodes)
        block.groups = merged(
            (names.get((str(block.dimension), tag)) or names.get(("", tag)) or tag, rows)
            for tag, rows in block.groups.items()
        )
    raw.names += filter(None, names.values())
    if names and float(version) < 3 and not raw.may_lack_cells:
        raw.notes.append(
            "no element is in a physical group, because Mesh.SaveAll drops the groups from MSH "
            "2.2. To keep the names, save as 4.1"
        )
    return raw


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """A section may come more than once."""
    sections, position = defaultdict(list), 0
    while start := _SECTION.search(data, position):
        name = start[1].decode()
        closing = (b"$END" if name in _OLD_NAMES else b"$End") + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            raise InputError(f"${name} is never closed, so {ENDS_EARLY}")
        sections[_OLD_NAMES.get(name, name)].append(data[start.end() : end])
        position = end + len(closing)
    return sections

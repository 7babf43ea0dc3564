"""Exodus II, as Cubit and MOOSE write it. Blocks become regions, and sets boundaries."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from idvrl_fem.mesh.faces import FACES
from idvrl_fem.mesh.formats import hdf
from idvrl_fem.mesh.raw import (
    ENDS_EARLY,
    KINDS,
    SIDES,
    Block,
    RawMesh,
    merged,
    named_block,
    rows_by_value,
)
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size
from idvrl_fem.runtime.text import decode

_KINDS = dict.fromkeys(("SPH", "CIR", "POI", "NOD"), "vertex")
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), "line")
_KINDS |= {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "PYR": "pyramid"}
_KINDS |= {"WED": "wedge", "HEX": "hexahedron"}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# For each of Exodus's side numbers, the place in `FACES`.
_SIDE_ORDER = {
    "tetra": (1, 2, 3, 0),
    "pyramid": (1, 2, 3, 4, 0),
    "wedge": (2, 3, 4, 0, 1),
    "hexahedron": (2, 3, 4, 5, 0, 1),
}


class _Variables:
    """A netCDF file, which is HDF5 from version 4 on."""

    def __init__(self, data: bytes) -> None:
        self._is_hdf = data.startswith(hdf.SIGNATURE)
        if self._is_hdf:
            self._all = hdf.open_hdf(data)
        elif data.startswith((b"CDF\1", b"CDF\2")):
            self._all = netcdf_file(io.BytesIO(data)).variables
        elif data.startswith(b"CDF\5"):
            raise InputError(
                "netCDF with 64-bit data is not read. Convert it: nccopy -k nc4 IN OUT"
            )
        else:
            raise InputError(f"this is no Exodus file, or {ENDS_EARLY}")

    def __contains__(self, name: str) -> bool:
        return name in self._all

    def optional(self, name: str) -> Any:
        return self[name] if name in self._all else np.empty(0)

    def __getitem__(self, name: str) -> Any:
        return hdf.values_of(self._all[name]) if self._is_hdf else self._all[name].data

    def element_type(self, name: str) -> str:
        value = self._all[name].attrs["elem_type"] if self._is_hdf else self._all[name].elem_type
        return _text(value.encode() if isinstance(value, str) else bytes(value)).upper()

    def groups(self, kind: str, members: str) -> Iterator[tuple[str, str]]:
        """The name or number of each block or set, and the end of its variables' names."""
        numbers = self.optional(f"{kind}_prop1").tolist()
        names = self.optional(f"{kind}_names")
        for place, number in enumerate(numbers):
            name = _text(names[place].tobytes()) if place < len(names) else ""
            if f"{members}{place + 1}" in self:  # An empty one has no variable.
                yield name or str(number), str(place + 1)


def _text(data: bytes) -> str:
    return decode(data.partition(b"\0")[0]).strip()


def read(source: Source) -> RawMesh:
    file = _Variables(source.data)
    axes = (
        file["coord"]
        if "coord" in file
        else [file[it] for it in ("coordx", "coordy", "coordz") if it in file]
    )
    points = np.array(axes, dtype=float).T
    check_mesh_size(vertices=len(points))
    blocks, types = [], []
    for name, place in file.groups("eb", "connect"):
        nodes, type_name = (
            file[f"connect{place}"].astype(int) - 1,
            file.element_type(f"connect{place}"),
        )
        kind = _SHELLS.get(nodes.shape[-1]) if type_name[:3] == "SHE" else _KINDS.get(type_name[:3])
        if kind is None or nodes.ndim != 2 or nodes.shape[1] < KINDS[kind][1]:
            raise InputError(f"'{type_name}' elements are not read. Mesh with ordinary cells")
        blocks.append(named_block(kind, nodes, name))
        types.append(type_name)
        check_mesh_size(cells=sum(len(block.nodes) for block in blocks))

    side_sets = [
        (name, file[f"elem_ss{place}"].astype(int) - 1, file[f"side_ss{place}"].astype(int))
        for name, place in file.groups("ss", "elem_ss")
    ]
    sides: list[Block] = []
    first = 0
    for block, type_name in zip(blocks, types, strict=True):
        own = [
            (name, elements[inside] - first, numbers[inside])
            for name, elements, numbers in side_sets
            if (inside := (first <= elements) & (elements < first + len(block.nodes))).any()
        ]
        # Some writers take any triangle in space for a shell, and others do not.
        is_shell = "SHELL" in type_name or (
            block.kind == "triangle"
            and points.shape[1] == 3
            and (np.ptp(points, axis=0).all() or any(numbers.max() > 3 for *_, numbers in own))
        )
        for name, rows, numbers in own:
            sides += _sides(block, name, rows, numbers - 2 * is_shell)
        first += len(block.nodes)
    node_sets = merged(
        (name, file[f"node_ns{place}"].astype(int) - 1)
        for name, place in file.groups("ns", "node_ns")
    )
    if any(((nodes < 0) | (nodes >= len(points))).any() for nodes in node_sets.values()):
        raise InputError("a set uses a node that the file does not hold")
    names = [name for name, *_ in side_sets]
    return RawMesh(points, blocks + sides, np.arange(1, len(points) + 1), node_sets, names=names)


def _sides(block: Block, name: str, rows: Ints, numbers: Ints) -> Iterator[Block]:
    """A number below 1 is a face of a shell, and so the cell itself."""
    for number, members in rows_by_value(numbers).items():
        if number < 1:
            block.groups[name] = np.union1d(block.groups.get(name, rows[:0]), rows[members])
        else:
            face = FACES[block.kind][_SIDE_ORDER.get(block.kind, range(4))[number - 1]]
            yield named_block(SIDES[len(face)], block.nodes[rows[members]][:, face], name)

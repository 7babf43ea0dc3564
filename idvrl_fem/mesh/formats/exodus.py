"""Exodus II, as Cubit and MOOSE write it. Blocks become regions, and sets boundaries."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from idvrl_fem.mesh.formats import hdf
from idvrl_fem.mesh.formats.exodus_sets import add_sets
from idvrl_fem.mesh.raw import (
    ENDS_EARLY,
    KINDS,
    RawMesh,
    merged,
    named_block,
)
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size
from idvrl_fem.runtime.text import decode

_KINDS = dict.fromkeys(("SPH", "CIR", "POI", "NOD"), "vertex")
_KINDS |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), "line")
_KINDS |= {"TRI": "triangle", "QUA": "quad", "TET": "tetra", "PYR": "pyramid"}
_KINDS |= {"WED": "wedge", "HEX": "hexahedron"}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}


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
    node_sets = merged(
        (name, file[f"node_ns{place}"].astype(int) - 1)
        for name, place in file.groups("ns", "node_ns")
    )
    if any(((nodes < 0) | (nodes >= len(points))).any() for nodes in node_sets.values()):
        raise InputError("a set uses a node that the file does not hold")
    raw = RawMesh(points, blocks, np.arange(1, len(points) + 1), names=[it[0] for it in side_sets])
    add_sets(raw, types, side_sets, node_sets)
    return raw

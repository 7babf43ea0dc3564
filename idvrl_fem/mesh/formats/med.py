"""MED, as Salome, Code_Aster and Gmsh write it. A family of cells may be in several groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from idvrl_fem.mesh.formats.hdf import open_hdf, values_of
from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.raw import Block, RawMesh, merged, rows_by_value, some
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size
from idvrl_fem.runtime.text import decode

_TYPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_KINDS = {name: kind for kind, names in _TYPES.items() for name in names.split()}
_NAME_LENGTH = 80


def read(source: Source) -> RawMesh:
    file = open_hdf(source.data)
    if not len(meshes := file.get("ENS_MAA", ())):
        raise InputError("the file holds no MED mesh")
    name = max(meshes, key=lambda key: meshes[key].attrs["DIM"])
    mesh = meshes[name]
    if mesh.attrs.get("TYP", 0) or mesh.attrs.get("REP", 0):
        raise InputError("the mesh is structured or not Cartesian. In Salome, export it as UNV")
    # From MED 3 on, a mesh has steps in time, and its families lie apart.
    step = mesh if "NOE" in mesh else mesh[min(mesh)]
    families = _families(mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {}))
    coordinates = step["NOE/COO"]
    check_mesh_size(vertices=(count := int(coordinates.attrs["NBR"])))
    points = values_of(coordinates).reshape(-1, count).T.astype(float)

    raw = RawMesh(
        points, [], np.arange(1, count + 1), _groups(step["NOE"], np.arange(count), families)
    )
    for entity in ("MAI", "FAC", "ARE"):
        for type_name, cells in step.get(entity, {}).items():
            for block, origins in _blocks(type_name, cells, points):
                block.groups = _groups(cells, origins, families)
                raw.blocks.append(block)
    if others := some(key for key in meshes if key != name):
        raw.notes.append(f"read the mesh {some([name])}, and left out {others}")
    return raw


def _blocks(type_name: str, cells: Any, points: Floats) -> Iterator[tuple[Block, Ints]]:
    if type_name not in (*_KINDS, "POG") or "NOD" not in cells:
        raise InputError(f"these {type_name} cells are not read. Split them into tetrahedra first")
    nodes = values_of(cells["NOD"]).astype(int) - 1
    if type_name == "POG":
        starts = values_of(cells["INN"]).astype(int) - 1
        yield from polygon_blocks(points, nodes, starts[:-1], np.diff(starts))
    elif len(nodes):
        rows = nodes.reshape(int(type_name.lstrip("POSETRQUYH")), -1).T
        yield Block(_KINDS[type_name], rows), np.arange(len(rows))


def _families(listed: Any) -> dict[int, list[str]]:
    """The names of the groups that each family is in."""
    families = {}
    for family in (it for part in ("ELEME", "NOEUD") for it in listed.get(part, {}).values()):
        text = values_of(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        names = (text[start : start + _NAME_LENGTH] for start in range(0, len(text), _NAME_LENGTH))
        families[int(family.attrs["NUM"])] = [
            decode(it.partition(b"\0")[0]).strip() for it in names
        ]
    return families


def _groups(entities: Any, origins: Ints, families: dict[int, list[str]]) -> dict[str, Ints]:
    """If no family is in a group, each goes by its number."""
    if "FAM" not in entities:
        return {}
    has_names = any(families.values())
    return merged(
        (name, rows)
        for number, rows in rows_by_value(values_of(entities["FAM"])[origins]).items()
        for name in (families.get(number, []) if has_names or not number else [str(abs(number))])
    )

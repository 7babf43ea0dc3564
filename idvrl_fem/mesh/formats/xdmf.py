"""XDMF, as FEniCS, meshio and ParaView write it. Of a series in time, the first mesh is read."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from idvrl_fem.mesh.formats.numbers import whole
from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.formats.tags import group_by_tags
from idvrl_fem.mesh.formats.xdmf_document import Document
from idvrl_fem.mesh.raw import KINDS, Block, RawMesh
from idvrl_fem.mesh.simplices import find_rows
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

_STEMS = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_STEMS |= {"quad": "quad", "tet": "tetra", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron"}
_STEMS |= {"polygon": "polygon"}
# The codes in a mixed topology. With no number of nodes, the next entry gives it.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri_3", 5: "quad_4", 6: "tet_4"}
_MIXED |= {7: "pyr_5", 8: "wedge_6", 9: "hex_8", 34: "edge_3", 35: "quad_9", 36: "tri_6"}
_MIXED |= {37: "quad_8", 38: "tet_10", 39: "pyr_13", 40: "wedge_15", 41: "wedge_18"}
_MIXED |= {48: "hex_20", 49: "hex_24", 50: "hex_27"}
_Part = tuple[Block, Ints]  # With the cell of the grid that each row came from.


def read(source: Source) -> RawMesh:
    document = Document(source)
    geometries: list[Floats] = []
    blocks: list[Block] = []
    tags: dict[str, dict[int, Any]] = defaultdict(dict)
    for grid in document.grids():
        points = document.points(grid)
        alike = (k for k, other in enumerate(geometries) if np.array_equal(other, points))
        if (place := next(alike, len(geometries))) == len(geometries):
            geometries.append(points)
        check_mesh_size(sum(map(len, geometries)), sum(len(block.nodes) for block in blocks))
        for block, origins in _cells(document, document.child(grid, "Topology"), points):
            block.nodes = block.nodes + sum(map(len, geometries[:place]))
            number, rows = _add(block, blocks)
            for name, values in document.on_cells(grid):
                untagged = np.zeros(len(blocks[number].nodes), values.dtype)
                tags[name].setdefault(number, untagged)[rows] = values[origins]
            for name, members in document.sets(grid, "cell"):
                blocks[number].groups[name] = rows[np.isin(origins, members)]
    if not geometries:
        raise InputError("the file holds no grid")
    arrays = {name: [parts.get(k) for k in range(len(blocks))] for name, parts in tags.items()}
    return RawMesh(np.concatenate(geometries), blocks, notes=group_by_tags(blocks, arrays))


def _add(block: Block, blocks: list[Block]) -> tuple[int, Ints]:
    """The block and its rows that hold these cells. A grid of tags lists earlier cells again."""
    for number, earlier in enumerate(blocks):
        if (
            earlier.kind == block.kind
            and (rows := find_rows(block.corners, earlier.corners)).min() >= 0
        ):
            return number, rows
    blocks.append(block)
    return len(blocks) - 1, np.arange(len(block.nodes))


def _cells(document: Document, topology: Element, points: Floats) -> Iterator[_Part]:
    name = topology.get("TopologyType") or topology.get("Type", "")
    stem = next((stem for stem in (*_STEMS, "mixed") if name.lower().startswith(stem)), None)
    if stem is None:
        raise InputError(f"the topology '{name}' is not read. Save the mesh as .vtu")
    table = document.values(document.child(topology, "DataItem"))
    values, base = whole(table.ravel()), int(topology.get("BaseOffset", "0"))
    if stem == "mixed":
        runs = _mixed(values.tolist())
    else:
        usual = table.shape[1] if table.ndim == 2 else KINDS[_STEMS[stem]][1]
        size = int(name.partition("_")[2] or topology.get("NodesPerElement") or usual)
        count = len(values.reshape(-1, size))
        runs = {(stem, size): np.column_stack([np.arange(count), size * np.arange(count)])}
    for (stem, size), run in runs.items():
        origins, starts = run.T
        if stem == "polygon":
            polygons = polygon_blocks(points, values - base, starts, np.full(len(run), size))
            yield from ((block, origins[rows]) for block, rows in polygons)
        elif size < KINDS[_STEMS[stem]][1]:
            raise ValueError("a cell lacks nodes")
        elif stem == "polyline":
            for link in range(size - 1):
                yield Block("line", values[starts[:, None] + [link, link + 1]] - base), origins
        elif len(run):
            yield Block(_STEMS[stem], values[starts[:, None] + np.arange(size)] - base), origins


def _mixed(values: list[int]) -> dict[tuple[str, int], Ints]:
    """For each type and size of cell, rows of a cell's number and where its nodes start."""
    runs, position, cell = defaultdict(list), 0, 0
    while position < len(values):
        if values[position] not in _MIXED:
            raise InputError(f"cells of XDMF's type {values[position]} are not read")
        stem, _, size = _MIXED[values[position]].partition("_")
        start, count = (position + 1, int(size)) if size else (position + 2, values[position + 1])
        runs[stem, count].append((cell, start))
        position, cell = start + max(count, 0), cell + 1
    return {key: np.array(run) for key, run in runs.items()}

"""VTK's legacy and XML formats, through VTK and meshio."""

import contextlib
import io
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow, vtkVersion
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from idvrl_fem.mesh.formats.polygons import polygon_blocks
from idvrl_fem.mesh.formats.tags import group_by_tags
from idvrl_fem.mesh.raw import ENDS_EARLY, KINDS, Block, RawMesh, rows_by_value
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_mesh_size

# Each kind of cell with VTK's numbers for it: linear, quadratic, Lagrange and Bézier.
_TYPES = {
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # Pixels and voxels.
_CHAINS = {1: "vertex", 2: "vertex", 4: "line", 6: "triangle"}  # Each further point adds a cell.
_EMPTY, _POLYGON, _POLYHEDRON = 0, 7, 42
_POINTS = re.compile(rb'NumberOfPoints="\s*(\d+)|\nPOINTS\s+(\d+)')
_CELLS = re.compile(rb'NumberOf(?:Cells|Polys|Elements)="\s*(\d+)|\n(?:CELLS|POLYGONS)\s+(\d+)')


class _Grid(NamedTuple):
    """`nodes` runs through all cells. `sizes`, `types` and `arrays` have an entry for each."""

    points: Floats
    nodes: Ints
    sizes: Ints
    types: Ints
    arrays: dict[str, Any]
    has_seams: bool


def read(source: Source) -> RawMesh:
    if source.suffix != ".vtk" and b"</VTKFile>" not in source.data[-4096:]:
        raise InputError(f"the format is not {source.suffix}, or {ENDS_EARLY}")
    check_mesh_size(
        *(
            sum(int(b"".join(found)) for found in it.findall(source.data))
            for it in (_POINTS, _CELLS)
        )
    )
    with tempfile.TemporaryDirectory() as scratch:
        (unpacked := Path(scratch, "mesh" + source.suffix)).write_bytes(source.data)
        try:
            grid = _with_vtk(unpacked, is_xml=b"<VTKFile" in source.data[:4096])
        except InputError:
            raise
        except ValueError as complaint:  # VTK refuses some of meshio's own files.
            try:
                grid = _with_meshio(unpacked)
            except Exception:
                raise complaint from None
    return _raw(grid)


def from_memory(mesh: Any) -> RawMesh:
    """A mesh of meshio's, or a data set of PyVista's. Their names of groups are kept."""
    if hasattr(mesh, "cell_sets"):
        check_mesh_size(len(mesh.points), sum(map(len, mesh.cells)))
        return _raw(_of_meshio(mesh), _named_in_meshio(mesh))
    if hasattr(mesh, "combine"):
        mesh = mesh.combine()
    named: dict[str, Ints] = {}
    for name, values in mesh.cell_data.items():
        if values.ndim == 1 and values.dtype.kind in "US":
            named |= {str(it): np.flatnonzero(values == it) for it in np.unique(values)}
        elif (
            values.ndim == 1
            and values.dtype.name in ("bool", "uint8")
            and values.max(initial=0) == 1
        ):
            named[name] = np.flatnonzero(values)
    grid = _of_vtk(mesh)
    return _raw(
        grid._replace(arrays={k: it for k, it in grid.arrays.items() if k not in named}), named
    )


def _named_in_meshio(mesh: Any) -> dict[str, Ints]:
    """As numbers that run through all its cells."""
    firsts = np.cumsum([0, *map(len, mesh.cells)])
    named = {
        name: np.concatenate(
            [
                first + np.array([] if it is None else it, int)
                for first, it in zip(firsts, parts, strict=False)
            ]
        )
        for name, parts in mesh.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    if "gmsh:physical" in mesh.cell_data:
        tags = np.concatenate(mesh.cell_data["gmsh:physical"])
        dimensions = np.repeat([it.dim for it in mesh.cells], np.diff(firsts))
        for name, (tag, dimension) in mesh.field_data.items():
            named.setdefault(name, np.flatnonzero((tags == tag) & (dimensions == dimension)))
    return named


def _raw(grid: _Grid, named: dict[str, Ints] | None = None) -> RawMesh:
    starts = np.cumsum(grid.sizes) - grid.sizes
    parts = [
        (block, rows[origins])
        for number, rows in rows_by_value(grid.types).items()
        for block, origins in _blocks(
            number, grid.points, grid.nodes, starts[rows], grid.sizes[rows]
        )
    ]
    parts.sort(key=lambda part: part[1].min(initial=len(starts)))
    blocks = [block for block, _ in parts]
    arrays = {name: [values[rows] for _, rows in parts] for name, values in grid.arrays.items()}
    notes = group_by_tags(blocks, arrays)
    for block, rows in parts:
        each = ((name, np.flatnonzero(np.isin(rows, it))) for name, it in (named or {}).items())
        block.groups |= {name: it for name, it in each if len(it)}
    return RawMesh(grid.points, blocks, notes=notes, has_seams=grid.has_seams)


def _with_vtk(path: Path, is_xml: bool) -> _Grid:
    vtkOutputWindow.SetInstance(complaints := vtkStringOutputWindow())
    reader: Any = vtkXMLGenericDataObjectReader() if is_xml else vtkDataSetReader()
    if not is_xml:
        reader.ReadAllScalarsOn()
    reader.SetFileName(str(path))
    reader.Update()
    if complaints.GetOutput() or not (data := reader.GetOutputDataObject(0)):
        cause = re.search(r"line \d+\n(?:.*?\): )?(.*)", complaints.GetOutput())
        raise ValueError(cause[1].replace(str(path), "") if cause else "VTK cannot read it")
    return _of_vtk(data)


def _of_vtk(data: Any) -> _Grid:
    check_mesh_size(data.GetNumberOfPoints(), data.GetNumberOfCells())
    if not data.GetNumberOfCells() or not data.GetNumberOfPoints():
        raise InputError(f"the file holds no cells: nothing was meshed, or {ENDS_EARLY}")
    if has_seams := not data.IsA("vtkUnstructuredGrid"):
        convert: Any = vtkAppendFilter()
        convert.SetInputData(data)
        convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
        convert.Update()
        data = convert.GetOutput()
    on_cells = data.GetCellData()
    is_recent = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = data.GetCellTypes() if is_recent else data.GetCellTypesArray()
    return _Grid(
        vtk_to_numpy(data.GetPoints().GetData()).astype(float),
        vtk_to_numpy(data.GetCells().GetConnectivityArray()).astype(int),
        np.diff(vtk_to_numpy(data.GetCells().GetOffsetsArray()).astype(int)),
        vtk_to_numpy(types).astype(int),
        {
            array.GetName() or "cells": np.array(vtk_to_numpy(array))
            for array in filter(None, map(on_cells.GetArray, range(on_cells.GetNumberOfArrays())))
            if array.GetNumberOfComponents() == 1 and array.GetDataTypeAsString() != "bit"
        },
        has_seams,
    )


def _with_meshio(path: Path) -> _Grid:
    import meshio

    with contextlib.redirect_stderr(io.StringIO()) as said:
        mesh = getattr(meshio, path.suffix[1:]).read(str(path))  # `meshio.read` would exit.
    counts = [len(cells) for cells in mesh.cells]
    declared = re.findall(rb'(?:CELL_TYPES\s|NumberOfCells=")\s*(\d+)', path.read_bytes())
    if said.getvalue() or sum(counts) != sum(map(int, declared)):
        raise ValueError("meshio has left something out")
    return _of_meshio(mesh)


def _of_meshio(mesh: Any) -> _Grid:
    from meshio._vtk_common import meshio_to_vtk_type

    if not (counts := [len(cells) for cells in mesh.cells]):
        raise InputError("it holds no cells")
    for cells in (it for it in mesh.cells if it.type not in meshio_to_vtk_type):
        raise InputError(f"cells of the type {cells.type} are not read")
    return _Grid(
        np.asarray(mesh.points, dtype=float),
        np.concatenate([cells.data.ravel() for cells in mesh.cells]).astype(int),
        np.repeat([cells.data.shape[1] for cells in mesh.cells], counts),
        np.repeat([meshio_to_vtk_type[cells.type] for cells in mesh.cells], counts),
        {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()},
        has_seams=False,
    )


def _blocks(
    number: int, points: Floats, nodes: Ints, starts: Ints, sizes: Ints
) -> Iterator[tuple[Block, Ints]]:
    """Cells of one of VTK's types, with the cell that each row came from."""
    if number == _POLYGON:
        yield from polygon_blocks(points, nodes, starts, sizes)
    elif number in _CHAINS:
        width = KINDS[_CHAINS[number]][1]
        counts = (sizes - width + 1).clip(min=0)
        origins = np.repeat(np.arange(len(sizes)), counts)
        firsts = (starts - np.cumsum(counts) + counts)[origins] + np.arange(len(origins))
        yield Block(_CHAINS[number], nodes[firsts[:, None] + np.arange(width)]), origins
    elif number in _KINDS:
        for size, rows in rows_by_value(sizes).items():
            if size < KINDS[_KINDS[number]][1]:
                raise ValueError("a cell lacks nodes")
            order = _REORDERED.get(number) or np.arange(size)
            yield Block(_KINDS[number], nodes[starts[rows, None] + order]), rows
    elif number != _EMPTY:
        name = "polyhedra" if number == _POLYHEDRON else f"cells of VTK's type {number}"
        raise InputError(f"{name} are not read. In ParaView, apply Tetrahedralize first")

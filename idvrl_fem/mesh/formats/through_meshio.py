"""VTK, VTU, XDMF, STL and the other formats that meshio reads. VTK's own readers stand by."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from idvrl_fem.errors import InputError
from idvrl_fem.limits import check_mesh_size
from idvrl_fem.mesh.raw import ENDS_EARLY, KINDS, Block, RawMesh, groups_by_number

_FORMATS = {
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".stl": "stl",
    ".obj": "obj",
    ".off": "off",
    ".ply": "ply",
    ".meshb": "medit",
}
_CLOSING_TEXT = {".vtu": b"</VTKFile>", ".xdmf": b"</Xdmf>", ".xmf": b"</Xdmf>"}
_DECLARED_POINTS = re.compile(
    rb'NumberOfPoints="\s*(\d+)|\nPOINTS\s+(\d+)|<Geometry[^>]*>\s*<[^>]*Dimensions="(\d+)'
)
_DECLARED_CELLS = re.compile(rb'NumberOf(?:Cells|Elements)="\s*(\d+)')
# Cell data that tags groups, the most trusted first.
_TAG_ARRAYS = ("physical", "cellentityids", "region", "material", "mat", "ref", "tag", "marker")
_NOT_TAGS = re.compile(r"vtk|gmsh:(geometrical|bounding)|global|original", re.IGNORECASE)
_MAX_GROUPS = 1000
_REORDERED = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_LAGRANGE = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def read(path: Path, data: bytes) -> RawMesh:
    suffix = path.suffix.lower()
    if suffix == ".msh":
        raise InputError("this is no Gmsh file of version 2.2 or 4.1: it lacks $MeshFormat")
    if suffix not in _FORMATS:
        known = ", ".join([".msh", ".inp", ".mesh", *_FORMATS])
        raise InputError(f"'{suffix}' is no mesh format that is read. Use one of {known}")
    _check_complete(suffix, data)
    check_mesh_size(
        sum(int(b"".join(found)) for found in _DECLARED_POINTS.findall(data)[:1]),
        sum(map(int, _DECLARED_CELLS.findall(data)[:1])),
    )
    with tempfile.TemporaryDirectory() as folder:
        # The copy has plain line ends and no byte-order mark. XDMF must stay beside its HDF5 file.
        source = path if _FORMATS[suffix] == "xdmf" else Path(folder, "mesh" + suffix)
        if source != path:
            source.write_bytes(data)
        mesh = _load(source, _FORMATS[suffix], several_pieces=data.count(b"<Piece") > 1)
    points = np.asarray(mesh.points, dtype=float)
    if points.ndim != 2 or points.shape[1] > 3:
        raise InputError("the file holds no nodes with one to three coordinates")
    tags = _tags(mesh.cell_data)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        block = _block(cells)
        if tags is not None:
            block.groups = groups_by_number(tags[index])
        blocks.append(block)
    return RawMesh(points, blocks)


def _check_complete(suffix: str, data: bytes) -> None:
    complete = _CLOSING_TEXT.get(suffix, b"") in data[-4096:]
    if suffix == ".stl" and b"\0" in data:
        triangles = int.from_bytes(data[80:84], "little")
        complete = len(data) >= 84 + 50 * triangles
    elif suffix == ".stl":
        complete = b"endsolid" in data[-4096:].lower()
    if not complete:
        raise InputError(f"the format is not {suffix}, or {ENDS_EARLY}")


def _load(path: Path, file_format: str, several_pieces: bool) -> Any:
    readers = [getattr(meshio, file_format).read]  # `meshio.read` would exit the process.
    if file_format in ("vtk", "vtu", "stl"):
        # meshio drops all pieces but one, and lacks polygonal data.
        readers = [_read_with_vtk] if several_pieces else [*readers, _read_with_vtk]
    elif file_format == "xdmf":
        readers.append(_read_time_series)
    causes = []
    for reader in readers:
        complaints = io.StringIO()
        try:
            with contextlib.redirect_stderr(complaints), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                mesh = reader(str(path))
            if "cannot handle" not in complaints.getvalue():
                return mesh
            causes.append("it has unknown types of cell")
        except (Exception, SystemExit) as error:  # The readers fail in every possible way.
            causes.append(str(error) or type(error).__name__)
    raise InputError(f"the file is damaged or is not {file_format} ({causes[0]}). Export it again")


def _read_with_vtk(path: str) -> Any:
    import pyvista

    with pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False) as catcher:
        with pyvista.vtk_verbosity("off"):
            grid = pyvista.read(path)
        if catcher.events or not grid.n_cells:
            raise ValueError("VTK cannot read it")
    if isinstance(grid, pyvista.PolyData):
        grid = grid.triangulate()
    return pyvista.to_meshio(grid.cast_to_unstructured_grid())


def _read_time_series(path: str) -> Any:
    with meshio.xdmf.TimeSeriesReader(path) as series:
        return meshio.Mesh(*series.read_points_cells())


def _block(cells: Any) -> Block:
    kind = cells.type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    kind = _LAGRANGE.get(kind, kind)
    if kind in _REORDERED:
        kind, order = _REORDERED[kind]
        return Block(kind, np.asarray(cells.data, dtype=int)[:, order])
    if kind == "polygon":
        kind = {3: "triangle", 4: "quad"}.get(np.shape(cells.data)[1], kind)
    if kind not in KINDS:
        raise InputError(f"'{cells.type}' cells are not read. Triangulate the mesh first")
    return Block(kind, np.asarray(cells.data, dtype=int))


def _tags(cell_data: dict[str, list[Any]]) -> list[Any] | None:
    """The one array of whole numbers on the cells that most likely marks groups."""

    def rank(name: str) -> int:
        return next((k for k, word in enumerate(_TAG_ARRAYS) if word in name.lower()), 99)

    for name in sorted(cell_data, key=rank):
        parts = [np.asarray(part) for part in cell_data[name]]
        if _NOT_TAGS.search(name) or not parts or any(part.size != len(part) for part in parts):
            continue
        values = np.concatenate([part.ravel() for part in parts])
        whole = values.dtype.kind in "iu" or (
            values.dtype.kind == "f" and rank(name) < 99 and bool((values % 1 == 0).all())
        )
        if whole and len(np.unique(values)) <= _MAX_GROUPS:
            return [part.ravel().astype(int) for part in parts]
    return None

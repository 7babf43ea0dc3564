"""Read a mesh file of any supported format."""

import re
from pathlib import Path

from idvrl_fem.errors import InputError
from idvrl_fem.limits import MAX_MESH_FILE_BYTES, gigabytes
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.mesh.raw import RawMesh
from idvrl_fem.shipped import own_or_shipped
from idvrl_fem.text import decode, marked_encoding

_BINARY = re.compile(rb"[\x00-\x08]")
_GEOMETRY_SUFFIXES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")


def read_mesh(path: str | Path) -> Mesh:
    """Read, repair and check a mesh. `path` may also name a shipped mesh, such as `l_shape`.

    Raises `InputError`, with the cause, for a fault that is not harmless.
    """
    from idvrl_fem.mesh.repair import repair  # SciPy would slow `--help`.

    path = own_or_shipped(path, "meshes", ".msh")
    try:
        return repair(_read_raw(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the mesh file: {error.strerror}") from None


def _read_raw(path: Path) -> RawMesh:
    from idvrl_fem.mesh.formats import abaqus, gmsh, medit, through_meshio

    size, suffix = path.stat().st_size, path.suffix.lower()
    if not path.is_file():
        raise InputError("this is not a file. Give the mesh file itself")
    if size > MAX_MESH_FILE_BYTES:
        raise InputError(
            f"a file of {gigabytes(size)} would need about {gigabytes(30 * size)} of memory. The "
            f"limit is {gigabytes(MAX_MESH_FILE_BYTES)}: use a coarser mesh"
        )
    if suffix in _GEOMETRY_SUFFIXES:
        raise InputError("this is geometry, not a mesh. Mesh it first, for example with Gmsh")
    data = path.read_bytes()
    if marked_encoding(data) or not _BINARY.search(data):
        data = decode(data).strip().encode() + b"\n"
    if not data.strip():
        raise InputError("the file is empty")
    try:
        if b"$MeshFormat" in data[:4096]:
            return gmsh.read(data)
        if suffix == ".inp":
            return abaqus.read(decode(data))
        if suffix == ".mesh":
            return medit.read(decode(data))
    except InputError:
        raise
    except (ValueError, IndexError, KeyError, OverflowError) as error:
        raise InputError(f"the file is damaged ({error}). Export it again") from None
    return through_meshio.read(path, data)

"""Tell a file's format, and call its reader."""

import re

from idvrl_fem.mesh.formats import isolated
from idvrl_fem.mesh.formats.calling import read_here
from idvrl_fem.mesh.raw import RawMesh
from idvrl_fem.mesh.source import Source
from idvrl_fem.runtime.errors import InputError

_SUFFIXES = {
    "gmsh": ".msh",
    "abaqus": ".inp",
    "exodus": ".exo .e .g .gen .ex2 .exoii .exii",
    "med": ".med .mmed .rmed",
    "unv": ".unv",
    "nastran": ".bdf .nas .fem .blk",
    "netgen": ".vol",
    "su2": ".su2",
    "medit": ".mesh",
    "medit_binary": ".meshb",
    "vtk": ".vtk .vtu .vtp .vts .vtr .vti",
    "xdmf": ".xdmf .xmf",
    "stl": ".stl",
    "obj": ".obj",
    "off": ".off",
    "ply": ".ply",
}
_READERS = {suffix: name for name, listed in _SUFFIXES.items() for suffix in listed.split()}
_USE_LIBRARIES = ("exodus", "med", "medit_binary", "vtk", "xdmf")
_GEOMETRY_SUFFIXES = (".geo", ".step", ".stp", ".iges", ".igs", ".brep")

_COMSOL = "a COMSOL file. In COMSOL, export the mesh as a NASTRAN file"
_FLUENT = "a Fluent file. Export the mesh as NASTRAN, or open it in ParaView and save it as .vtu"
# Formats that are not read: the suffixes that they use, how they begin, and the way out.
_OTHERS = (
    ("", rb"version https://git-lfs", "a Git LFS pointer, not the mesh. Fetch it: git lfs pull"),
    (".mphtxt .mphbin .mph", rb"", _COMSOL),
    (".cas", rb"", _FLUENT),
    (".msh", rb"\(\d+ ", _FLUENT),
    (
        ".msh",
        rb"\d+[ \t]+\d+[ \t]+\d+[ \t]*\n",
        'a FreeFEM mesh. In FreeFEM, write a Medit file: savemesh(Th, "name.mesh")',
    ),
    ("", rb"MFEM [\w ]*mesh v", "an MFEM mesh. In MFEM, write a .vtk file with Mesh::PrintVTK"),
    (
        ".inp .ucd .avs",
        rb"(#.*\n\s*)*\d+([ \t]+\d+){4}[ \t]*\n",
        "an AVS UCD file. Convert it: meshio convert -i avsucd FILE name.vtu",
    ),
)


def read_raw(source: Source) -> RawMesh:
    name = _reader_name(source)
    return isolated.read(name, source) if name in _USE_LIBRARIES else read_here(name, source)


def _is_gmsh(start: bytes) -> bool:
    return b"$MeshFormat" in start or start.startswith(b"$NOD")


def _reader_name(source: Source) -> str:
    suffix, start = source.suffix, source.data[:4096].lstrip()
    if not source.data.strip():
        raise InputError("the file is empty")
    is_deck = suffix == ".dat" or _READERS.get(suffix) == "nastran"  # There, $ begins a comment.
    if re.search(rb"\$MeshFormat\s+\d", start) or (not is_deck and _is_gmsh(start)):
        return "gmsh"
    for suffixes, beginning, advice in _OTHERS:
        if (not suffixes or suffix in suffixes.split()) and re.match(beginning, start):
            raise InputError(f"this is {advice}")
    if suffix in _GEOMETRY_SUFFIXES:
        raise InputError("this is geometry, not a mesh. Mesh it first, for example with Gmsh")
    if suffix == ".dat" and re.search(
        rb"(?mi)^[ \t]*(GRID[ \t*,]|BEGIN[ \t]+BULK|INCLUDE[ \t])", source.data
    ):
        return "nastran"
    if suffix not in _READERS:
        known = ", ".join(listed.split()[0] for listed in _SUFFIXES.values())
        raise InputError(f"'{suffix}' is no mesh format that is read. Use one of {known}, .vtu")
    return _READERS[suffix]

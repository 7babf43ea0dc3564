"""Each kind of file and of fault, on meshes that are made here."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest

from idvrl_fem import InputError, box, read_mesh
from tests.helpers import ROOT, assert_mesh, idvrl

PLATE = box(size=[2.0, 1.0], points=(5, 3))
POINTS = np.pad(PLATE.points, ((0, 0), (0, 1)))
LEFT_HALF = PLATE.points[PLATE.cells].mean(axis=1)[:, 0] < 1


def gmsh_plate(gmsh, with_surfaces=True):
    occ = gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    rim = [abs(tag) for _, tag in gmsh.model.getBoundary(gmsh.model.getEntities(2))]
    gmsh.model.addPhysicalGroup(1, rim, name="rim")
    gmsh.model.addPhysicalGroup(
        1, [tag for tag in rim if occ.getCenterOfMass(1, tag)[0] < 1e-6], name="entrée $1"
    )
    if with_surfaces:
        gmsh.model.addPhysicalGroup(2, [1], 7)
        gmsh.model.addPhysicalGroup(2, [1, 2], name="plate")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(
    "option",
    [
        "ElementOrder=2",
        "ElementOrder=3",
        "RecombineAll=1",
        "SaveAll=1",
        "SaveParametric=1",
        "parts=3",
    ],
)
def test_gmsh_files_with_overlapping_groups(gmsh, version, binary, option):
    key, value = option.split("=")
    gmsh_plate(gmsh)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    if key != "parts":
        gmsh.option.setNumber(f"Mesh.{key}", int(value))
    gmsh.model.mesh.generate(2)
    if key == "parts":
        gmsh.model.mesh.partition(3)
    gmsh.write("plate.msh")
    if (version, key) == (2.2, "SaveAll"):  # Gmsh itself drops the groups then.
        notes = " ".join(assert_mesh("plate.msh", 2, 2, 6)["repairs"])
        assert all(word in notes for word in ("SaveAll", "4.1", "'rim'", "'plate'"))
    else:
        assert_mesh(
            "plate.msh",
            2,
            2,
            6,
            boundaries={"rim": 6, "entrée $1": 1},
            regions={"7": 1, "plate": 2},
        )


@pytest.mark.parametrize(
    ("suffix", "cells"),
    [
        (suffix, cells)
        for suffix in ("msh", "inp", "mesh", "vtk", "unv", "med", "bdf", "su2")
        for cells in ("tetrahedra", "quadratic", "hexahedra", "wedges", "pyramids")
        if f"{suffix} {cells}"
        not in ("mesh wedges", "mesh pyramids", "unv pyramids", "su2 quadratic")
    ],
)
def test_solids_as_gmsh_exports_them(gmsh, suffix, cells):
    occ = gmsh.model.occ
    base = occ.addRectangle(0, 0, 0, 2, 1)
    layers = {"numElements": [2], "recombine": True} if cells in ("wedges", "hexahedra") else {}
    occ.extrude([(2, base)], 0, 0, 3, **layers)
    occ.synchronize()
    if cells in ("hexahedra", "pyramids"):
        gmsh.model.mesh.setRecombine(2, base)
    gmsh.option.setNumber("Mesh.ElementOrder", 2 if cells == "quadratic" else 1)
    gmsh.model.mesh.generate(3)
    gmsh.write(f"solid.{suffix}")
    assert_mesh(f"solid.{suffix}", 3, 6, 22)


@pytest.mark.parametrize("version", [2.2, 4.0, 4.1])
def test_a_gmsh_file_with_only_boundary_groups_says_so(gmsh, version):
    gmsh_plate(gmsh, with_surfaces=False)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.model.mesh.generate(2)
    gmsh.write("lines.msh")
    with pytest.raises(InputError, match="only boundary lines"):
        read_mesh("lines.msh")


def test_an_interval_with_named_ends(gmsh):
    occ = gmsh.model.occ
    occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(3, 4, 0))
    occ.synchronize()
    gmsh.model.addPhysicalGroup(0, [2], name="tip")
    gmsh.model.addPhysicalGroup(1, [1], name="rod")
    gmsh.model.mesh.generate(1)
    gmsh.write("rod.msh")
    assert_mesh("rod.msh", 1, 5, 2, boundaries={"tip": 1}, regions={"rod": 5})


@pytest.mark.parametrize("suffix", ["msh", "vtk", "vtu", "xdmf", "stl", "mesh", "inp"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_files_as_windows_saves_them(suffix, encoding):
    options = {
        "xdmf": {"data_format": "XML"},
        "msh": {"file_format": "gmsh22", "binary": False},
        "mesh": {},
        "inp": {},
    }
    meshio.Mesh(POINTS, [("triangle", PLATE.cells)]).write(
        f"plate.{suffix}", **options.get(suffix, {"binary": False})
    )
    text = Path(f"plate.{suffix}").read_text().replace("\n", "\r\n")
    Path(f"PLÄTTE 1.{suffix.upper()}").write_bytes(text.encode(encoding))
    assert_mesh(f"PLÄTTE 1.{suffix.upper()}", 2, 2, 6)


def test_vtk_files_that_meshio_cannot_read():
    import pyvista

    pyvista.Plane(i_size=2, j_size=1).save("polygons.vtk")
    assert_mesh("polygons.vtk", 2, 2, 6)
    pyvista.ImageData(dimensions=(3, 2, 4)).cast_to_unstructured_grid().save("voxels.vtu")
    assert_mesh("voxels.vtu", 3, 6, 22)


def test_medit_with_free_layout_and_other_keywords():
    Path("square.mesh").write_text(
        "MeshVersionFormatted 1 # note\nDimension\n2\nVertices 4\n0 0 0 2 0 0\n2 1 0\n0 1e0 0\n"
        "Corners\n1\n1\nEdges\n1\n1 2 5\nRequiredEdges 0\nQuadrilaterals\n1\n1 2 3 4 0\nEnd\n"
    )
    assert_mesh("square.mesh", 2, 2, 6, boundaries={"5": 2}, regions={})


HEADER = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
NODES = "$Nodes\n3\n1 0 0 0\n2 1 0 0\n7 0 1 0\n$EndNodes\n"
ELEMENTS = "$Elements\n1\n1 2 0 1 2 7\n$EndElements\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", "hello", "no Gmsh file"),
        ("a.geo", "Point(1) = {0, 0, 0};", "geometry, not a mesh"),
        ("a.docx", "x", "no mesh format"),
        ("a.msh", HEADER + NODES + ELEMENTS[:18], "ends early"),
        ("a.msh", HEADER + NODES + ELEMENTS.replace(" 7", " 8"), "node 8"),
        (
            "a.msh",
            HEADER + NODES.replace("7 0 1", "7 0 nan") + ELEMENTS,
            "node 7 has a coordinate that is not finite",
        ),
        ("a.msh", HEADER + NODES.replace("2 1 0", "2 0,5 0") + ELEMENTS, "decimal comma"),
        ("a.msh", HEADER + NODES.replace("\n3\n", "\n900000000\n") + ELEMENTS, "GB of memory"),
        ("a.vtu", '<VTKFile><Piece NumberOfPoints="900000000"></VTKFile>', "GB of memory"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9", "git lfs"),
        ("a.exo", "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9", "git lfs"),
        ("a.msh", '(0 "made by a mesher")\n(2 3)', "Fluent"),
        ("a.msh", "3 1 3\n0 0 1\n", "FreeFEM"),
        ("a.mesh", "MFEM NC mesh v1.0\n", "MFEM"),
        ("a.mphtxt", "0 1\n", "COMSOL"),
        ("a.inp", "# a comment\n3 1 0 0 0\n1 0 0 0", "UCD"),
        ("a.mesh", "MeshVersionFormatted 1 Vertices 0 Polygons 0", "Polygons"),
        ("a.obj", "v 0 0 0\nsurf 0 1 0 1 1", "surf"),
        ("a.bdf", "GRID,1\nCHEXA1,1", "CHEXA1"),
        ("a.bdf", "GRID,1,7", "coordinate system 7"),
        ("a.xdmf", "<Xdmf><Domain/></Xdmf>", "no grid"),
        ("a.med", "text", "HDF5"),
    ],
)
def test_refusals_name_the_file_and_the_cause(name, content, cause):
    Path(name).write_text(content)
    result = idvrl("mesh", name, "--json")
    assert result.exit_code == 2
    assert name in result.stderr
    assert cause in result.stderr


def test_the_command_tells_what_is_in_a_file():
    found = json.loads(idvrl("mesh", ROOT / "meshes/two_materials.msh", "--json").stdout)
    assert found["boundaries"] == pytest.approx({"left": 0.1, "right": 0.1, "walls": 0.4})
    assert found["regions"] == pytest.approx({"steel": 0.01, "copper": 0.01})
    assert (found["dimension"], found["repairs"]) == (2, [])
    assert "a surface in 3D" in idvrl("mesh", "dome").stdout

"""What the writers at hand do not produce: the habits of other programs, in files made here."""

import struct
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import netcdf_file

from idvrl_fem import InputError, read_mesh
from tests.helpers import assert_mesh

SQUARES = np.array([[0.0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [3, 1, 0]])
TRIANGLES = np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]])
VERTICES = "".join(f"v {x} {y} {z}\n" for x, y, z in SQUARES)
CORNERS = {
    "QUAD4": [[0, 0], [3, 0], [4, 2], [0, 1]],
    "TRI3": [[0, 0], [3, 0], [0, 1]],
    "TETRA4": [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]],
    "PYRAMID5": [[0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 0], [0, 0, 3]],
    "WEDGE6": [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [1, 0, 3], [0, 2, 3]],
    "HEX8": [[x, y, z] for z in (0, 3) for x, y in ((0, 0), (1, 0), (1, 2), (0, 2))],
}
SIDE_COUNTS = {"QUAD4": 4, "TRI3": 3, "TETRA4": 4, "PYRAMID5": 5, "WEDGE6": 5, "HEX8": 6}


def written(name, text):
    Path(name).write_text(text)
    return name


def write_exodus(element, corners=None, sides=None):
    """One cell in block 7, each of its sides in a set, and its first two nodes in another."""
    corners = np.array(corners or CORNERS[element], dtype=float)
    sides = sides or range(1, SIDE_COUNTS[element] + 1)
    with netcdf_file("cell.exo", "w", version=2) as file:
        file.createDimension("time_step", None)
        file.title, file.floating_point_word_size, file.file_size = "a cell", 8, 1
        file.version = file.api_version = np.float32(6)

        def add(name, values, kind="i", **dimensions):
            for key in set(dimensions) - set(file.dimensions):
                file.createDimension(key, dimensions[key])
            variable = file.createVariable(name, kind, tuple(dimensions))
            variable[:] = values
            return variable

        for key, size in {"num_dim": corners.shape[1], "num_elem": 1, "len_string": 33}.items():
            file.createDimension(key, size)
        for axis, values in zip("xyz", corners.T, strict=False):
            add(f"coord{axis}", values, "d", num_nodes=len(corners))
        nodes = 1 + np.arange(len(corners))
        add("connect1", nodes, num_el_in_blk1=1, num_nod_per_el1=len(nodes)).elem_type = element
        for kind, key, count in (
            ("eb", "el_blk", 1),
            ("ss", "side_sets", len(sides)),
            ("ns", "node_sets", 1),
        ):
            add(f"{kind}_prop1", 7 + np.arange(count), **{f"num_{key}": count}).name = "ID"
            add(f"{kind}_status", 1, **{f"num_{key}": count})
        names = np.array([f"side {side}" for side in sides], "S33").view("S1").reshape(-1, 33)
        add("ss_names", names, "c", num_side_sets=len(sides), len_name=33)
        for place, side in enumerate(sides, start=1):
            add(f"elem_ss{place}", 1, **{f"num_side_ss{place}": 1})
            add(f"side_ss{place}", side, **{f"num_side_ss{place}": 1})
        add("node_ns1", [1, 2], num_nod_ns1=2)
    return "cell.exo"


@pytest.mark.parametrize("element", CORNERS)
def test_exodus_sides_agree_with_vtk(element):
    import pyvista

    mesh = read_mesh(write_exodus(element))
    reader = pyvista.ExodusIIReader("cell.exo")
    reader.side_sets.enable_all()
    theirs = reader.read()["Side Sets"]
    assert len(theirs) == SIDE_COUNTS[element]
    for name in theirs.keys():  # noqa: SIM118
        ours = mesh.points[np.unique(mesh.facets(name))]
        assert sorted(ours.tolist()) == sorted(theirs[name].points[:, : mesh.dimension].tolist())
    assert list(mesh.regions) == ["7"]
    assert ("7" in mesh.boundaries) == (mesh.dimension == 2)


@pytest.mark.parametrize(("element", "sides"), [("SHELL4", [1, 3]), ("TRI3", [1, 3, 4])])
def test_the_edges_of_an_exodus_shell_follow_its_faces(element, sides):
    corners = [[0, 0, 0], [3, 0, 0], [3, 1, 0], [0, 1, 0]][: int(element[-1])]
    found = read_mesh(write_exodus(element, corners, sides)).describe()
    assert (found["boundaries"]["side 3"], "side 1" in found["regions"]) == (3, True)


def test_exodus_in_hdf5():
    with h5py.File("plate.e", "w") as file:
        file["coord"], file["eb_prop1"] = SQUARES.T, [4, 5, 6]
        file["eb_names"] = np.array(["", "", "wide"], "S33").view("S1").reshape(3, 33)
        for place, rows in ((1, TRIANGLES[:2]), (3, TRIANGLES[2:])):
            file[f"connect{place}"] = rows + 1
            file[f"connect{place}"].attrs["elem_type"] = "tri3"
        file["ss_prop1"], file["elem_ss1"], file["side_ss1"] = [9], [1, 3], [1, 1]
    assert_mesh("plate.e", 2, 3, 8, regions={"4": 1, "wide": 2}, boundaries={"9": 3})


NASTRAN = """SOL 153
CEND
TITLE = GRID, as a trap
BEGIN BULK
$HMNAME PROP 4 "fins"
CORD2C  1       2       0.      0.      0.      0.      0.      1.      +A
+A      1.      0.      0.
CORD2R,2,,10.,0.,0.,10.,0.,1.
,10.,1.,0.
GRID    1       1
grid\t2\t1\t2.\t0.
GRID*   3               1               .3+1            9.D1            *B
*B      0.
INCLUDE 'last
   node.bdf'
CTETRA  1       4       1       2       3       4 $ A comment
CONM2   2       4
ENDDATA
"""


def test_nastran_fields_systems_and_names():
    written("lastnode.bdf", "GRID,4,,1.+1,0.,40.-1")
    found = assert_mesh(written("a.dat", NASTRAN), 3, 4, regions={"fins": 4})
    assert (found["lower"], found["upper"]) == (pytest.approx([7, 0, 0]), pytest.approx([10, 2, 4]))
    assert "CONM2" in found["repairs"][0]


@pytest.mark.parametrize(
    "edges",
    [
        "edgesegmentsgi2\n2\n1 0 4 1 0 0 1 0 5 0 5 1\n2 0 2 3 0 0 2 0 6 0 6 1",
        "edgesegmentsgi3\n2\n4 1 0 0 0 1 0\n2 3 0 0 0 1 1",
    ],
)
def test_netgen_names(edges):
    cells = "".join(
        f"0 {1 + k // 2} 0 0 3 {a} {b} {c}\n" for k, (a, b, c) in enumerate(TRIANGLES + 1)
    )
    text = (
        f"mesh3d\ndimension\n2\n# surfnr\nsurfaceelements\n4\n{cells}\n{edges}\npoints\n6\n"
        f"{VERTICES.replace('v', '')}materials\n2\n1 air\n2 default\n"
        "bcnames\n2\n1\tin let\n2\tdefault\nendmesh\ncsgsurfaces 0"
    )
    regions, boundaries = {"air": 1, "2": 2}, {"in let": 1, "2": 2}
    assert_mesh(written("a.vol", text), 2, 3, 8, regions=regions, boundaries=boundaries)


def test_su2_zones():
    zone = "NDIME= 2\nNPOIN= 3 3 % all\n{}\t0\t0\n0 1 1\n0 0 2\nNELEM=1\n5 0 1 2\nNMARK=1\n"
    marker = "MARKER_TAG= {}\nMARKER_ELEMS= 1\n3 0 2\n"
    text = "NZONE= 2\nIZONE= 1\n" + (zone + marker + "IZONE= 2\n" + zone + marker).format(
        2, "a", -4, "b"
    )
    assert_mesh(written("a.su2", text), 2, 3, regions={"1": 1, "2": 2}, boundaries={"a": 2, "b": 4})


def test_obj_groups_normals_and_relative_indices():
    text = "o part\ng narrow all\nvn 0 0 1\nf 1//1 2//1 5//1 \\\n4//1\n"
    text += "g wide all\nf -5/1 -4/1 -1/1 -2/1\n"
    path = written("a.obj", VERTICES + text + "g rim\nl 1 2 3\n")
    regions = {"part": 3, "narrow": 1, "all": 3, "wide": 2}
    assert_mesh(path, 2, 3, 8, regions=regions, boundaries={"part": 3, "rim": 3})
    mesh = read_mesh(path)  # Problem files may name a group by its place.
    assert mesh.region("1").tolist() == mesh.region("wide").tolist()


@settings(max_examples=60)
@given(st.integers(5, 40), st.integers(0, 2**32))
def test_any_simple_polygon_keeps_its_area_and_its_corners(corners, seed):
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 0.9, corners)) / corners
    star = rng.uniform(0.2, 1, corners) * np.exp(1j * angles)
    star = np.column_stack([star, (star + np.roll(star, -1)) / 2]).ravel()  # Straight angles.
    flat = np.column_stack([star.real, star.imag]) @ np.linalg.qr(rng.normal(size=(3, 2)))[0].T
    text = f"COFF\n# A star\n{len(star)} 1 0\n" + "".join(
        f"{x} {y} {z} 1 0 0 1\n" for x, y, z in flat
    )
    text += f"{len(star)} {' '.join(map(str, range(len(star))))} 255 0 0"
    area, rim = (
        (star.conj() * np.roll(star, -1)).imag.sum() / 2,
        np.abs(star - np.roll(star, 1)).sum(),
    )
    assert assert_mesh(written("a.off", text), 2, area, rim)["cells"] == len(star) - 2


@pytest.mark.parametrize("order", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply_with_mixed_faces_and_other_properties(order):
    header = (
        f"ply\nformat {order} 1.0\ncomment made here\nelement vertex 6\nproperty double x\n"
        "property double y\nproperty double z\nproperty uchar red\nelement face 3\n"
        "property list uchar int vertex_index\nproperty short material\n"
        "property list uchar float texcoord\nend_header\n"
    )
    rows = [("dddB", [*point, 10]) for point in SQUARES]
    rows += [("B3ihB", [3, *cell, 5, 0]) for cell in TRIANGLES[:2]] + [
        ("B4ihBf", [4, 1, 2, 5, 4, 6, 1, 0.5])
    ]
    if order == "ascii":
        body = "\n".join(" ".join(map(str, row)) for _, row in rows).encode()
    else:
        body = b"".join(struct.pack("<>"["big" in order] + kinds, *row) for kinds, row in rows)
    Path("a.ply").write_bytes(header.encode() + body)
    assert_mesh("a.ply", 2, 3, 8, regions={"5": 1, "6": 2})


def test_every_array_of_tags_gives_groups():
    cells = [("triangle", TRIANGLES), ("line", [[0, 3], [1, 2]])]
    data = {
        "Part": [[8, 9, 9, 9], [0, 0]],
        "MaterialID": [[1, 1, 2, 2], [0, 0]],
        "Side": [[0] * 4, [1, 2]],
    }
    meshio.Mesh(SQUARES, cells, cell_data=data | {"error": [[0.5] * 4, [1.0] * 2]}).write("a.vtu")
    regions = {"1": 1, "2": 2, "Part.8": 0.5, "Part.9": 2.5}
    assert_mesh("a.vtu", 2, 3, 8, regions=regions, boundaries={"1": 1, "2": 2})


def test_polygonal_and_structured_data():
    import pyvista

    pyvista.Plane(i_size=2, j_size=1).triangulate().strip().save("strips.vtp")
    assert_mesh("strips.vtp", 2, 2, 6)
    pyvista.PolyData(SQUARES, [6, 0, 1, 2, 5, 4, 3]).save("polygon.vtk")
    assert_mesh("polygon.vtk", 2, 3, 8)
    pyvista.lines_from_points(SQUARES[[0, 2, 5]]).save("line.vtp")
    assert_mesh("line.vtp", 1, 4, 2)
    pyvista.ImageData(dimensions=(3, 2, 4)).save("voxels.vti")
    assert_mesh("voxels.vti", 3, 6, 22)


def xdmf_grid(name, kind, rows, geometry, tags=None):
    def item(values):
        with h5py.File("data.h5", "a") as file:
            file[key := f"/{name}/{len(file.get(name, ()))}"] = values
        shape = " ".join(map(str, np.shape(values)))
        return f'<DataItem Dimensions="{shape}" Format="HDF">data.h5:{key}</DataItem>'

    if not isinstance(geometry, str):
        geometry = f'<Geometry GeometryType="XY">{item(geometry)}</Geometry>'
    attribute = f'<Attribute Name="{name}" Center="Cell">{item(tags)}</Attribute>' if tags else ""
    topology = f'<Topology TopologyType="{kind}">{item(rows)}</Topology>'
    return f'<Grid Name="{name}" GridType="Uniform">{geometry}{topology}{attribute}</Grid>'


def xdmf(grids):
    start = '<?xml version="1.0"?>\n<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>\n'
    return written(
        "a.xdmf",
        f'{start}<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{grids}</Domain></Xdmf>',
    )


@pytest.mark.parametrize(
    "geometry",
    [
        "<xi:include xpointer=\"xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)\"/>",
        "<xi:include xpointer=\"xpointer(//Grid[@GridType='Uniform'][1]/*[self::Geometry])\"/>",
        '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>',
        SQUARES[:, :2],
    ],
)
def test_xdmf_with_grids_of_tags(geometry):
    grids = xdmf_grid("mesh", "Triangle", TRIANGLES, SQUARES[:, :2])
    grids += xdmf_grid("cells", "Triangle", TRIANGLES[:0:-1], geometry, [2, 2, 1])
    grids += xdmf_grid("facets", "PolyLine", [[0, 3], [1, 2]], geometry, [5, 6])
    regions = {"0": 0.5, "1": 0.5, "2": 2}
    assert not assert_mesh(xdmf(grids), 2, 3, 8, regions=regions, boundaries={"5": 1, "6": 2})[
        "repairs"
    ]


@pytest.mark.parametrize(("collection", "measure"), [("Temporal", 1), ("Spatial", 3)])
def test_xdmf_collections(collection, measure):
    grids = xdmf_grid("a", "Quadrilateral", [[0, 1, 3, 2]], SQUARES[[0, 1, 3, 4], :2])
    grids += xdmf_grid("b", "Mixed", [4, 0, 1, 3, 3, 3, 0, 3, 2], SQUARES[[1, 2, 4, 5], :2])
    assert_mesh(
        xdmf(f'<Grid GridType="Collection" CollectionType="{collection}">{grids}</Grid>'),
        2,
        measure,
    )
    Path("data.h5").unlink()
    with pytest.raises(InputError, match=r"'data\.h5' is missing"):
        read_mesh("a.xdmf")


def exodus(points, blocks, side_sets=(), node_sets=()):
    """A block has its number, type and cells. A side set has its number, elements and sides."""
    with h5py.File("sets.e", "w") as file:
        file["coord"] = np.transpose(points)
        for kind, groups in (("eb", blocks), ("ss", side_sets), ("ns", node_sets)):
            file[f"{kind}_prop1"] = np.array([it[0] for it in groups], int)
        for place, (_, element, cells) in enumerate(blocks, start=1):
            file[f"connect{place}"] = np.array(cells) + 1
            file[f"connect{place}"].attrs["elem_type"] = element
        for place, (_, elements, sides) in enumerate(side_sets, start=1):
            file[f"elem_ss{place}"], file[f"side_ss{place}"] = elements, sides
        for place, (_, nodes) in enumerate(node_sets, start=1):
            file[f"node_ns{place}"] = np.array(nodes) + 1
    return "sets.e"


def test_one_block_tells_how_all_number_their_sides():
    blocks = [(1, "TRI3", TRIANGLES[:2]), (2, "TRI3", TRIANGLES[2:])]
    name = exodus(SQUARES, blocks, [(8, [2], [5]), (9, [3], [3])])
    assert_mesh(name, 2, 3, boundaries={"8": 1, "9": 2})


@pytest.mark.parametrize(("side", "nodes", "length"), [(3, [0, 3], 1), (3, [0, 4], 3**0.5)])
def test_a_node_set_that_repeats_a_side_set_tells_it_too(side, nodes, length):
    tilted = SQUARES + np.outer(SQUARES[:, 0], [0, 0, 1])
    name = exodus(tilted, [(1, "TRI3", TRIANGLES)], [(8, [2], [side])], [(8, nodes)])
    assert read_mesh(name).describe()["boundaries"] == pytest.approx({"8": length})


def test_exodus_groups_that_share_a_number_stay_apart():
    blocks = [(1, "TRI3", TRIANGLES), (2, "BAR2", [[1, 2]])]
    name = exodus(SQUARES[:, :2], blocks, [(2, [2], [3])], [(2, [3, 4, 5])])
    found = assert_mesh(name, 2, 3, boundaries={"2": 1, "block.2": 2, "node_set.2": 3})
    assert "node_set.2" in found["repairs"][0]


def test_nastran_decks_as_preprocessors_write_them():
    grids = [f"GRID,{k + 1},,{k % 3}.,{k // 3 % 2}.,{k // 6}." for k in range(12)]
    grids += [f"GRID,{k},,1.5,0.,0." for k in range(13, 25)]
    bricks = "CHEXA,1,1,1,2,5,4,7,8\n,11,10\nCHEXA,2,2,2,3,6,5,8,9\n,12,11,13,14,15,16,17,18\n"
    written("bulk.txt", bulk := "\n".join(["$NODES", *grids, bricks + ",19,20,21,22,23,24\n"]))
    deck = "SOL 153\nCEND\nBEGIN BULK\nINCLUDE 'bulk.txt'\nENDDATA\n"
    for name in (written("deck.dat", deck), written("bulk.bdf", bulk), written("bulk.dat", bulk)):
        assert_mesh(name, 3, 2, 10, regions={"1": 1, "2": 1})


def test_a_curved_netgen_mesh_keeps_its_corners():
    text = "mesh3d\ndimension\n2\nsurfaceelements\n1\n1 1 0 0 3 1 2 3\npoints\n3\n0 0\n2 0\n0 1\n"
    curving = "curvedelements\n3\n2\n2\n2\n0.1\n0.2\n0\nf\nt\n\nendmesh\n"
    assert "straight" in assert_mesh(written("a.vol", text + curving), 2, 1)["repairs"][0]


@pytest.mark.parametrize(("factor", "notes"), [("1.0D+03", ["0.001 m"]), ("1.0D+00", [])])
def test_the_unit_of_a_universal_file_is_told_and_not_applied(factor, notes):
    datasets = [
        f"164\n5mm 2\n{factor} 1.0D+00 1.0D+00\n2.7315D+02",
        "2411\n1 1 1 11\n0. 0. 0.\n2 1 1 11\n2000. 0. 0.\n3 1 1 11\n0. 1000. 0.",
        "2412\n1 91 1 1 7 3\n1 2 3",
    ]
    name = written("a.unv", "".join(f"    -1\n{it}\n    -1\n" for it in datasets))
    said = assert_mesh(name, 2, 1e6)["repairs"]
    assert [note for note in notes for it in said if note in it] == notes
    assert len(said) == len(notes)

"""Random tagged meshes from Gmsh and meshio come back the same. Damaged, they do no harm."""

import gzip
from pathlib import Path

import meshio
import numpy as np
import pytest

from idvrl_fem import InputError, box, read_mesh
from idvrl_fem.mesh import source
from idvrl_fem.mesh.formats import choose, isolated
from tests.mesh.test_abaqus import PLATE
from tests.mesh.test_formats import write_exodus

BOTH, REGIONS, BOUNDARIES = ("regions", "boundaries"), ("regions",), ("boundaries",)
NUMBERS = {"steel": 11, "copper": 12, "cold": 3, "top": 4}


@pytest.fixture
def in_this_process(monkeypatch):
    """Starting a process for each of hundreds of sound files would be slow."""
    monkeypatch.setattr(isolated, "read", choose.read_here)


def assert_same(path, sizes, cut, kinds, names, tolerance=1e-9):
    """A box, of steel up to x = cut. It is cold at x = 0, and its top is at the greatest y."""
    volume = np.prod(sizes)
    expected = {
        "regions": {"steel": volume * cut / sizes[0], "copper": volume * (1 - cut / sizes[0])},
        "boundaries": {"cold": volume / sizes[0], "top": volume / sizes[1]},
    }
    found = read_mesh(path).describe()
    assert found["dimension"] == len(sizes), path
    whole = (found["measure"], found["boundary_measure"])
    assert whole == pytest.approx((volume, 2 * (volume / sizes).sum()), rel=tolerance), path
    for kind in kinds:
        wanted = {
            name if names else str(NUMBERS[name]): size for name, size in expected[kind].items()
        }
        assert {name: found[kind].get(name) for name in wanted} == pytest.approx(
            wanted, rel=tolerance
        ), path


def gmsh_box(gmsh, rng, dimension, order, recombined):
    sizes = rng.uniform(0.5, 2, dimension)
    cut, occ = sizes[0] * rng.uniform(0.3, 0.7), gmsh.model.occ
    add = occ.addRectangle if dimension == 2 else occ.addBox
    halves = [add(0, 0, 0, cut, *sizes[1:]), add(cut, 0, 0, sizes[0] - cut, *sizes[1:])]
    occ.fragment([(dimension, halves[0])], [(dimension, halves[1])])
    occ.synchronize()
    for name, groups_dimension, is_member in (
        ("steel", dimension, lambda at: at[0] < cut),
        ("copper", dimension, lambda at: at[0] > cut),
        ("cold", dimension - 1, lambda at: at[0] < 1e-6),
        ("top", dimension - 1, lambda at: at[1] > sizes[1] - 1e-6),
    ):
        entities = gmsh.model.getEntities(groups_dimension)
        tags = [entity[1] for entity in entities if is_member(occ.getCenterOfMass(*entity))]
        gmsh.model.addPhysicalGroup(groups_dimension, tags, NUMBERS[name], name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", rng.uniform(0.4, 0.8))
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", (dimension - 1) * recombined)
    gmsh.option.setNumber("Mesh.ElementOrder", order)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
    gmsh.model.mesh.generate(dimension)
    return sizes, cut


# The file, Gmsh's options, the groups that the format holds, and whether it holds their names.
GMSH_FILES = [
    ("first.msh", {"MshFileVersion": 1}, BOTH, False),
    *((f"{it}.msh", {"MshFileVersion": it}, BOTH, True) for it in (2.2, 4.0, 4.1)),
    *((f"binary{it}.msh", {"MshFileVersion": it, "Binary": 1}, BOTH, True) for it in (2.2, 4.1)),
    ("a.inp", {}, BOTH, True),
    ("nodes.inp", {"SaveGroupsOfNodes": 1}, BOTH, True),
    ("a.unv", {}, BOTH, True),
    ("a.med", {}, BOTH, True),
    ("a.su2", {}, BOUNDARIES, True),
    *(
        (f"{it}.bdf", {"BdfFieldFormat": it, "SaveElementTagType": 2}, BOTH, False)
        for it in (0, 1, 2)
    ),
    ("a.mesh", {"SaveElementTagType": 2}, BOTH, False),
    *((f"{it}.vtk", {"Binary": it}, BOTH, False) for it in (0, 1)),
]
GMSH_SHEETS = [
    ("a.stl", {}, (), False),
    ("b.stl", {"Binary": 1}, (), False),
    ("a.off", {}, (), False),
]
GMSH_SHEETS += [("named.stl", {"StlOneSolidPerSurface": 2}, REGIONS, True)]


def write_with_gmsh(gmsh, name, options):
    before = {key: gmsh.option.getNumber(f"Mesh.{key}") for key in options}
    for key, value in options.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.write(name)
    for key, value in before.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)


@pytest.mark.parametrize("seed", range(8))
def test_what_gmsh_writes(gmsh, in_this_process, seed):
    dimension, order, recombined = 2 + seed % 2, 1 + seed // 2 % 2, seed // 4
    sizes, cut = gmsh_box(gmsh, np.random.default_rng(seed), dimension, order, recombined)
    has_sheets = dimension == 2 and (order, recombined) != (2, 1)  # Gmsh would write half of each.
    for name, options, kinds, names in GMSH_FILES + GMSH_SHEETS * has_sheets:
        if (name, order) != ("a.su2", 2):  # SU2 has only linear cells.
            write_with_gmsh(gmsh, name, options)
            assert_same(
                name,
                sizes,
                cut,
                kinds,
                names,
                1e-5 if name.endswith(("bdf", "stl", "off")) else 1e-9,
            )


def meshio_box(rng, dimension):
    sizes = rng.uniform(0.5, 2, dimension)
    grid = box(size=sizes.tolist(), points=5)
    cut, order = sizes[0] * rng.integers(1, 4) / 4, rng.permutation(len(grid.points))
    is_steel = grid.points[grid.cells].mean(axis=1)[:, 0] < cut
    parts = {"steel": grid.cells[is_steel], "cold": grid.facets("xmin")}
    parts |= {"copper": grid.cells[~is_steel], "top": grid.facets("ymax")}
    points = np.pad(grid.points, ((0, 0), (0, 3 - dimension)))[order]
    return sizes, cut, points, {name: np.argsort(order)[rows] for name, rows in parts.items()}


def write_with_meshio(name, options, tag_array, points, parts):
    kinds = {2: "line", 3: "triangle", 4: "tetra"}
    if tag_array is None or name.endswith("ply"):
        parts = {name: parts[name] for name in ("steel", "copper")}
    cells = [(kinds[rows.shape[1]], rows) for rows in parts.values()]
    tags = [np.full(len(rows), NUMBERS[part], np.int32) for part, rows in parts.items()]
    mesh = meshio.Mesh(points, cells, cell_data={tag_array: tags} if tag_array else {})
    if name.endswith("msh"):
        mesh.cell_data["gmsh:geometrical"] = tags
    if name.endswith(("msh", "vol", "vol.gz")):
        mesh.field_data = {part: [NUMBERS[part], rows.shape[1] - 1] for part, rows in parts.items()}
    if name.endswith("inp"):
        mesh.cell_sets = {
            part: [np.arange(len(rows) * (rows is parts[part])) for rows in parts.values()]
            for part in parts
        }
    if name.endswith("med"):
        mesh.cell_tags = {NUMBERS[part]: [part] for part in parts}
    if name.endswith(("med", "off", "stl", "ply")):  # One block for each kind.
        data = {key: list(value.values()) for key, value in mesh.cell_data_dict.items()}
        mesh.cells, mesh.cell_data = [meshio.CellBlock(*it) for it in mesh.cells_dict.items()], data
    if "fmt_version" in options:
        meshio.gmsh.write(name, mesh, **options)
    else:
        mesh.write(name, **options)


MESHIO_FILES = [
    *(
        (f"{it}.msh", {"fmt_version": "2.2", "binary": it}, "gmsh:physical", BOTH, True)
        for it in (False, True)
    ),
    *(
        (f"{it}.{end}", {"binary": it}, "material", BOTH, False)
        for it in (False, True)
        for end in ("vtk", "vtu")
    ),
    *((f"{it}.xdmf", {"data_format": it}, "marks", BOTH, False) for it in ("XML", "HDF", "Binary")),
    *((f"a.{end}", {}, "medit:ref", BOTH, False) for end in ("mesh", "meshb")),
    ("a.inp", {}, "unused", BOTH, True),
    ("a.med", {}, "cell_tags", BOTH, True),
    ("a.bdf", {}, "nastran:ref", BOTH, False),
    ("a.vol", {}, "netgen:index", BOTH, True),
    ("a.vol.gz", {}, "netgen:index", BOTH, True),
]
MESHIO_SHEETS = [(f"a.{end}", {}, None, (), False) for end in ("obj", "off")]
MESHIO_SHEETS += [
    (f"{it}.{end}", {"binary": it}, None, (), False)
    for it in (False, True)
    for end in ("stl", "ply")
]


@pytest.mark.parametrize("seed", range(6))
def test_what_meshio_writes(in_this_process, seed):
    dimension = 2 + seed % 2
    sizes, cut, points, parts = meshio_box(np.random.default_rng(seed), dimension)
    for name, options, tag_array, kinds, names in MESHIO_FILES + MESHIO_SHEETS * (dimension == 2):
        write_with_meshio(name, options, tag_array, points, parts)
        assert_same(name, sizes, cut, kinds, names, 1e-6)
        Path(packed := name + ".gz").write_bytes(gzip.compress(Path(name).read_bytes()))
        if not name.endswith(".gz"):
            assert_same(packed, sizes, cut, kinds, names, 1e-6)


def damaged(content, rng):
    at = rng.integers(len(content) if rng.random() < 0.5 else min(len(content), 1000))
    if (way := rng.integers(4)) == 0:
        return content[:at]
    if way == 1:
        scrambled = np.frombuffer(content, np.uint8).copy()
        scrambled[rng.integers(len(content), size=5)] = rng.integers(256, size=5)
        return scrambled.tobytes()
    if way == 2:
        lines = content.split(b"\n")
        first, second = rng.integers(len(lines), size=2)
        lines[first], lines[second] = lines[second], lines[first]
        return b"\n".join(lines)
    inserts = [b"", b"-", b"9999999999", b"\n", b"\xff\x00", b"e400", b"nan ", b",", b"*"]
    return content[:at] + inserts[rng.integers(len(inserts))] + content[at + rng.integers(4) :]


def sample_files(gmsh, rng):
    gmsh_box(gmsh, rng, 2, 1, 0)
    for name, options, _, _ in GMSH_FILES + GMSH_SHEETS:
        write_with_gmsh(gmsh, name, options)
        yield name
    for name, options, tag_array, _, _ in MESHIO_FILES + MESHIO_SHEETS:
        write_with_meshio(name, options, tag_array, *meshio_box(rng, 2)[2:])
        yield name
    Path("parts.inp").write_text(PLATE)
    yield "parts.inp"
    yield write_exodus("TETRA4")


@pytest.mark.slow
def test_damaged_files_give_a_sound_mesh_or_a_refusal(gmsh):
    rng, outcomes = np.random.default_rng(0), []
    for name in sample_files(gmsh, rng):
        content = Path(name).read_bytes()
        is_slow = name.endswith(("vtk", "vtu", "xdmf", "med", "meshb", "exo"))
        for _ in range(2 if is_slow else 40):
            Path(name).write_bytes(damaged(content, rng))
            try:
                outcomes.append(read_mesh(name).cell_measures.min() > 0)
            except InputError as error:
                outcomes.append(None if name in str(error) else False)
    assert False not in outcomes
    assert outcomes.count(None) > len(outcomes) / 2


def test_a_file_that_lacks_cells_at_its_end_is_refused(gmsh, in_this_process):
    for name in sample_files(gmsh, np.random.default_rng(1)):
        whole, content = read_mesh(name).describe()["cells"], Path(name).read_bytes()
        # Abaqus, Nastran and OBJ need neither counts nor a closing line.
        for share in () if name.endswith(("inp", "bdf", "obj")) else (0.3, 0.6, 0.8, 0.9):
            Path(name).write_bytes(content[: int(share * len(content))])
            try:
                assert len(read_mesh(name).cells) == whole, (name, share)
            except InputError:
                continue


@pytest.mark.parametrize(
    ("action", "cause"), [("os.abort()", "crashed"), ("while True: pass", "did not finish")]
)
def test_a_library_that_crashes_or_spins_is_reported(monkeypatch, action, cause):
    Path("h5py.py").write_text(
        f"import os, resource\nresource.setrlimit(resource.RLIMIT_CPU, (2, 2))\n{action}"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    Path("a.med").write_text("anything")
    with pytest.raises(InputError, match=cause):
        read_mesh("a.med")


def test_gzip_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(source, "MAX_MESH_FILE_BYTES", 2**20)
    Path("a.msh.gz").write_bytes(gzip.compress(b" " * 2**19) * 3)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_mesh("a.msh.gz")

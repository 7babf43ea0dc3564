"""Slits, seams, fins, curves and round-off: read as their author meant, and solved rightly."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest
from scipy.linalg import eigh

import idvrl_fem as iv
from idvrl_fem.mesh.raw import Block, RawMesh
from idvrl_fem.mesh.repair import repair
from idvrl_fem.spaces.choose import make_space
from tests.helpers import ENGINES, QUICK, assert_mesh, idvrl

SIMPLEX = {1: "line", 2: "triangle", 3: "tetra"}


def cut(dimension, depth, points=5):
    """A unit box, cut at x = 1/2 from y = 0 up to `depth`."""
    whole = iv.box(size=[1.0] * dimension, points=points)
    doubled = np.flatnonzero((whole.points[:, 0] == 0.5) & (whole.points[:, 1] < depth))
    paired = np.arange(len(whole.points))
    paired[doubled] = len(paired) + np.arange(len(doubled))
    is_right = whole.points[whole.cells].mean(axis=1)[:, :1] > 0.5
    cells = np.where(is_right, paired[whole.cells], whole.cells)
    return RawMesh(
        np.vstack([whole.points, whole.points[doubled]]), [Block(SIMPLEX[dimension], cells)]
    )


def saved(raw, name):
    points = np.pad(raw.points, ((0, 0), (0, 3 - raw.points.shape[1])))
    meshio.Mesh(points, [(block.kind, block.nodes) for block in raw.blocks]).write(name)
    return name


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("depth", "join", "opened", "note"),
    [
        (0.5, "auto", 0.5, "a slit"),
        (0.5, "all", 0, "merged"),
        (2, "auto", 0, "--join none"),
        (2, "none", 1, "2 separate parts"),
    ],
)
def test_a_slit_stays_open_and_parts_are_joined(dimension, depth, join, opened, note):
    found = repair(cut(dimension, depth), join).describe()
    assert found["boundary_measure"] == pytest.approx(2 * dimension + 2 * opened)
    assert note in " ".join(found["repairs"])


def test_a_slit_survives_beside_a_part_that_is_joined():
    raw, below = cut(2, 0.5), iv.box(size=[1.0, 1.0], points=5)
    raw.blocks.append(Block("triangle", below.cells + len(raw.points)))
    raw.points = np.vstack([raw.points, below.points + np.array([1, 0])])
    assert repair(raw).describe()["boundary_measure"] == pytest.approx(7)


def test_a_slit_between_hexahedra_stays_open():
    corners = np.arange(27).reshape(3, 3, 3)[:2, :2, :2].reshape(-1, 1) + np.array(
        [0, 9, 12, 3, 1, 10, 13, 4]
    )
    points = iv.box(size=[2.0] * 3, points=3).points
    corners[4:] = np.where(np.isin(corners[4:], [9, 10, 11]), corners[4:] + 18, corners[4:])
    mesh = repair(RawMesh(np.vstack([points, points[9:12]]), [Block("hexahedron", corners)]))
    assert mesh.describe()["boundary_measure"] == pytest.approx(28)


def test_the_seam_of_a_tube_is_closed():
    sheet = iv.box(size=[2 * np.pi, 1.0], points=(7, 3))
    tube = np.column_stack(
        [np.cos(sheet.points[:, 0]), np.sin(sheet.points[:, 0]), sheet.points[:, 1]]
    )
    assert repair(RawMesh(tube, [Block("triangle", sheet.cells)])).describe()[
        "boundary_measure"
    ] == pytest.approx(12)


def test_the_user_chooses_in_commands_and_problem_files():
    saved(cut(2, 0.5), "slit.inp")
    assert json.loads(idvrl("mesh", "slit.inp", "--json", "--join", "all").stdout)["vertices"] == 25
    idvrl("init", "slit.inp", "--join", "all")
    assert len(iv.load_problem("problem.toml").mesh.points) == 25
    arguments = ("check", "problem.toml", "--no-plots", "--engine", "skfem", "--join", "auto")
    assert "goes with --mesh" in idvrl(*arguments).stderr
    assert "a slit" in idvrl(*arguments, "--mesh", "slit.inp").output
    with pytest.raises(iv.InputError, match="Did you mean 'none'"):
        iv.read_mesh("slit.inp", join="non")


def lowest_eigenvalues(mesh, engine, degree, count):
    space = make_space(mesh, "fem", engine, degree)
    stiffness, quadrature = space.assemble("stiffness").toarray(), space.quadrature
    gradients = [space.gradient(axis) for axis in range(mesh.coordinates)]
    from_gradients = sum(part.T @ (part * quadrature.weights[:, None]) for part in gradients)
    assert from_gradients.toarray() == pytest.approx(stiffness, abs=1e-9)
    return eigh(stiffness, space.mass.toarray(), eigvals_only=True)[:count]


@pytest.mark.parametrize("engine", ENGINES)
def test_no_heat_crosses_a_cut(engine):
    found = lowest_eigenvalues(repair(cut(2, 2, points=7), "none"), engine, 2, 4)
    assert found == pytest.approx([0, 0, np.pi**2, np.pi**2], rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shape", ["ring", "helix", "star", "fin"])
@pytest.mark.slow
def test_spectra_on_curves_and_fins(engine, shape):
    along = np.linspace(0, 1, 13)
    if shape in ("ring", "helix"):
        points = np.column_stack(
            [np.cos(2 * np.pi * along), np.sin(2 * np.pi * along), along * (shape == "helix")]
        )
        raw = RawMesh(points, [Block("line", iv.box(size=[1.0], points=13).cells)])
    else:  # Three arms of length 1.
        arm = (
            iv.box(size=[1.0], points=7)
            if shape == "star"
            else iv.box(size=[1.0, 0.2], points=(7, 2))
        )
        flat = np.pad(arm.points, ((0, 0), (0, 2 - arm.dimension)))
        points = np.vstack(
            [flat @ [[np.cos(turn), np.sin(turn), 0], [0, 0, 1]] for turn in (0, 2, 4)]
        )
        cells = np.vstack([arm.cells + k * len(flat) for k in range(3)])
        raw = RawMesh(points, [Block(SIMPLEX[arm.dimension], cells)])
    mesh = repair(raw)
    waves = {"ring": [2, 2, 4], "helix": [1, 2, 3]}.get(shape, [1.5, 1.5, 3])
    length = mesh.cell_measures.sum() if shape in ("ring", "helix") else 3
    found = lowest_eigenvalues(mesh, engine, 2, 4)
    assert found == pytest.approx([0, *(np.pi * np.array(waves) / length) ** 2], rel=5e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("height", "wobble", "coordinates"), [(0, 1e-7, 2), (300, 3e-5, 2), (0, 1e-2, 3)]
)
def test_round_off_in_z_leaves_a_mesh_flat(height, wobble, coordinates):
    plate = iv.box(size=[2.0, 1.0], points=4)
    z = height + wobble * np.random.default_rng(0).random(16)
    mesh = repair(RawMesh(np.column_stack([plate.points, z]), [Block("triangle", plate.cells)]))
    assert (mesh.coordinates, "dropped z" in str(mesh.repairs)) == (coordinates, coordinates == 2)


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_inner_node_set_that_bends_gives_no_diagonal(mirrored):
    plate = iv.box(size=[6.0, 6.0], points=7)
    x, y = plate.points.T
    x = 6 - x if mirrored else x
    bend = np.flatnonzero(((x == 3) & (y <= 3)) | ((y == 3) & (x <= 3)))
    sets = {"bend": bend, "block": np.flatnonzero((x <= 3) & (y <= 3)), "point": bend[:1]}
    found = repair(
        RawMesh(plate.points, [Block("triangle", plate.cells)], node_groups=sets)
    ).describe()
    assert found["boundaries"] == pytest.approx({"bend": 6, "block": 6})
    assert "'point'" in found["repairs"][-1]


@pytest.mark.slow
def test_a_bent_wire_trains_in_place_and_straightened():
    rod = iv.box(size=[2.0], points=21)
    bent = np.column_stack([rod.points.clip(max=1), (rod.points - 1).clip(min=0)])
    assert_mesh(saved(RawMesh(bent, [Block("line", rod.cells)]), "wire.inp"), 1, 2, 2)
    idvrl("init", "wire.inp")
    run = iv.train(iv.load_problem("problem.toml"), iterations=8, engine="skfem", verbose=False)
    assert run.summary["objective"] < 1.05 * run.summary["optimal_objective"]
    assert Path(run.path, "field.png").is_file()

    from problems.heat1d import problem

    options = {"backend": "fem", "iterations": 0} | QUICK
    optima = [
        iv.train(problem, mesh=mesh, **options).summary["optimal_objective"]
        for mesh in ("wire.inp", rod)
    ]
    assert optima[0] == pytest.approx(optima[1])

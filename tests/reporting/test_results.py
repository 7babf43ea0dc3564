"""Statistics, grids, pictures and comparisons, as a user takes them away."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

import idvrl_fem as iv
from idvrl_fem.evaluation.moments import Moments
from idvrl_fem.runtime.arrays import evenly_spaced
from idvrl_fem.spaces.skfem_space import SkfemSpace
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, ROOT, idvrl, rod


def exact_moments(problem, gain):
    """Implicit Euler on P1 elements, under the control `offset + slope @ field`."""
    space, step = SkfemSpace(problem.mesh, 1), problem.time_step
    mass, stiffness = space.mass.toarray(), 0.5 * space.assemble("stiffness").toarray()
    solve, load = np.linalg.inv(mass + step * stiffness), step * mass.sum(axis=1)
    motion = solve @ (mass + np.outer(load, gain[1]))
    mean, covariance = [np.ones(len(mass))], [0 * mass]
    for _ in range(problem.steps):
        mean.append(motion @ mean[-1] + gain[0] * solve @ load)
        noise = step / problem.noise.rho * solve @ mass @ solve.T
        covariance.append(motion @ covariance[-1] @ motion.T + noise)
    return np.array(mean), np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))


@pytest.mark.parametrize("seed", [0, 1])
def test_the_statistics_are_those_of_the_covariance_recursion(seed):
    problem = rod(boundaries=[], actuators=[iv.Actuator(formula=1)], start=iv.Start(value=1.0))
    run = iv.train(problem, policy="linear", iterations=4, rollouts=50, seed=seed, **QUICK)
    controls = iv.load_policy(run)(np.vstack([np.zeros(17), np.eye(17)]))[:, 0]
    laws = {True: (controls[0], controls[1:] - controls[0]), False: (0, np.zeros(17))}
    for controlled, law in laws.items():
        mean, std = exact_moments(problem, law)
        np.testing.assert_allclose(run.field_mean(controlled=controlled), mean, atol=1e-3)
        misses = run.field_std(controlled=controlled)[1:] / std[1:] - 1
        assert np.sqrt(np.mean(misses**2)) < 1.5 / np.sqrt(2 * 100)  # 100 mirrored pairs.
    many = iv.simulate(problem, run, rollouts=2000, seed=seed, keep_fields=True, **QUICK)
    mean, std = exact_moments(problem, laws[True])
    assert (np.abs(many.field_mean() - mean) <= 5 * std / np.sqrt(2000) + 1e-5).all()
    np.testing.assert_allclose(many.field_std(), std, rtol=5 / np.sqrt(4000), atol=1e-9)
    np.testing.assert_allclose(many.field_std(), many.fields().std(axis=0, ddof=1), atol=1e-9)
    assert (many.fields()[0] == many.field()).all()
    assert many.costs.mean() == pytest.approx(many.objective)


@given(st.integers(0, 2**32), st.lists(st.integers(1, 9), min_size=2, max_size=5))
def test_moments_join_in_any_batches_and_leave_out_what_blew_up(seed, sizes):
    values = 1e6 + np.random.default_rng(seed).normal(size=(3, sum(sizes)))
    found = Moments.of(np.full((3, 2), np.nan))
    for part in np.split(values, np.cumsum(sizes)[:-1], axis=1):
        found = found.joined(Moments.of(np.column_stack([part, [1, np.inf, 1]])))
    np.testing.assert_allclose(found.mean(), values.mean(axis=1))
    np.testing.assert_allclose(found.std(False), values.std(axis=1, ddof=1), rtol=1e-6)


@given(st.integers(1, 2000), st.integers(4, 400))
def test_stored_times_are_evenly_spaced(steps, wanted):
    kept = evenly_spaced(steps, wanted, 2000)
    assert (kept[0], kept[-1], len(set(np.diff(kept)))) == (0, steps, 1)
    assert len(evenly_spaced(steps, wanted)) <= wanted + 1


def test_the_overshoot_is_that_of_the_plotted_mean():
    run = iv.train(rod(noise=iv.Noise(rho=1.0)), iterations=5, **QUICK)
    table = np.loadtxt(run.path / "errors.csv", delimiter=",", skiprows=1)
    assert run.summary["targets"][0]["overshoot"] == pytest.approx(max(0, table[:, 1].max() - 1))
    [band] = run.plot("errors").axes[0].collections
    edge = band.get_paths()[0].vertices[:, 1].max()
    assert edge == pytest.approx((table[:, 1] + 2 * table[:, -1]).max())
    means = iv.simulate(run.problem, run, rollouts=400, keep_fields=True, **QUICK).fields()
    assert table[-1, -1] == pytest.approx(means[:, -1, 7:10].mean(axis=1).std(), rel=0.3)


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    """heat2d, fitted to a plate far from the origin."""
    grid = pyvista.ImageData(dimensions=(17, 9, 1), spacing=(0.125,) * 3, origin=(5, 3, 0))
    grid["part"] = np.where(grid.cell_centers().points[:, 0] < 5.5, 'a "<left>"', "right")
    problem = heat2d.replace(duration=0.1, sensors=iv.Sensors(points=[(0.125, 0.125)]))
    options = QUICK | {"mesh": grid, "degree": 2, "iterations": 2, "policy": "linear"}
    return iv.train(problem, tmp_path_factory.mktemp("plate"), **options)


def test_grids_and_markers_are_in_the_files_coordinates(plate):
    grid, markers = plate.to_pyvista(t=plate.times[3] + 1e-4), plate.markers()
    assert grid.bounds[:4] == pytest.approx((5, 7, 3, 4))
    for name, values in (
        ("u", plate.field),
        ("u_mean", plate.field_mean),
        ("u_std", plate.field_std),
    ):
        np.testing.assert_array_equal(grid[name], values()[3])
    assert grid.extract_cells(grid['a "<left>"'] > 0).area == pytest.approx(0.5)
    centres = [plate.problem.mesh.in_file_units(it.center) for it in plate.problem.actuators]
    np.testing.assert_allclose(markers["actuators"].points[:, :2], centres)
    np.testing.assert_allclose(markers["sensors"].points, [[6, 3.5, 0]])
    assert markers["targets"].center[:2] == pytest.approx((6, 3.5))
    assert iv.read_mesh(grid).describe()["regions"]["right"] == pytest.approx(1.5)


def test_the_paraview_files_hold_the_same(plate):
    reader = pyvista.get_reader(plate.path / "fields.pvd")
    reader.set_active_time_value(reader.time_values[-1])
    theirs, ours = reader.read()[0], plate.to_pyvista(controlled=False)
    for name in ours.point_data:
        np.testing.assert_array_equal(theirs[f"{name}_uncontrolled"], ours[name])
    for name in ours.cell_data:
        np.testing.assert_array_equal(theirs[name], ours[name])
    for name, block in zip(("actuators", "sensors", "targets"), plate.markers(), strict=True):
        found = pyvista.read(plate.path / f"paraview/{name}.vtu")
        np.testing.assert_array_equal(found.points, block.points)


def test_a_meshio_mesh_keeps_its_names():
    path = ROOT / "meshes/two_materials.msh"
    ours, theirs = (iv.read_mesh(it).describe() for it in (path, meshio.read(path)))
    for kind in ("regions", "boundaries"):
        assert {it: theirs[kind][it] for it in ours[kind]} == pytest.approx(ours[kind])
    for wrong in (pyvista.PolyData(), 3):
        with pytest.raises(iv.InputError):
            iv.read_mesh(wrong)


@pytest.mark.parametrize("library", ["PyVista", "Matplotlib"])
def test_the_colours_of_a_flat_field_are_those_of_its_bar(library):
    start, mesh = iv.Start(value="x"), iv.box(size=[1.0, 1.0], points=3)
    found = iv.simulate(
        rod(mesh=mesh, start=start, boundaries=[], actuators=[], targets=[]), **QUICK
    )
    figure = Figure(figsize=(8, 7)) if library == "Matplotlib" else None
    found.plot(file="flat.png", t=0, cmap="viridis", clim=(0, 1), figure=figure)
    pixels = np.asarray(Image.open("flat.png").convert("RGB")).astype(float)
    bar = 255 * colormaps["viridis"](np.linspace(0, 1, 256))[:, :3]
    row = pixels[len(pixels) // 2]
    coloured = np.flatnonzero(np.ptp(row, axis=1) > 30)
    field = max(np.split(coloured, np.flatnonzero(np.diff(coloured) > 1) + 1), key=len)
    gaps = np.linalg.norm(row[field, None] - bar, axis=2)[3:-3]
    assert gaps.min(axis=1).max() < 4
    wanted = np.linspace(0, 1, len(field))[3:-3]
    assert np.abs(gaps.argmin(axis=1) / 255 - wanted).max() < 0.02
    # The bar that is drawn has these very colours.
    rest = np.delete(pixels, field, axis=1) if figure else pixels[int(0.88 * len(pixels)) :]
    drawn = np.unique(rest.reshape(-1, 3), axis=0)
    assert np.linalg.norm(drawn[:, None] - bar, axis=2).min(axis=0).max() < 4


def test_pictures_are_drawn_again_as_the_user_wishes(plate):
    figure = plate.plot("std", file="a/std.svg", cmap="Blues", clim=(0, 2), size=(6, 3), t=0.065)
    assert tuple(figure.get_size_inches()) == (6, 3)
    assert figure.axes[-1].get_ylim() == (0, 2)
    assert figure.axes[0].get_title() == "controlled, t = 0.06"
    assert Path("a/std.svg").read_text().count("<path") > 20
    titles = [it.get_title() for it in plate.plot("snapshots").axes[:4]]
    assert titles == ["wanted", "t = 0", titles[2], "t = 0.1"]
    assert titles[2] in ("t = 0.04", "t = 0.06")
    assert isinstance(plate.plot(), pyvista.Plotter)
    assert idvrl("plot", plate.path, "-t", 0, "-t", 0.1, "--out", "row.pdf").exit_code == 0
    assert Path("row.pdf").read_bytes().startswith(b"%PDF")


def test_a_simulation_makes_a_movie_also_from_its_folder():
    iv.simulate(rod(), out="it", rollouts=3, **QUICK).plot("mean", file="a.gif", t=[0, 0.2, 0.4])
    assert Image.open("a.gif").n_frames == 3
    assert idvrl("plot", "it", "profile").exit_code == 0
    assert Path("it-profile.png").exists()


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("feild", {}, "field"),
        ("field", {"file": "a.doc"}, "must end in"),
        ("field", {"t": 7}, "outside"),
        ("field", {"cmap": "nope"}, "colour map"),
        ("field", {"clim": (1, 0)}, "lesser first"),
        ("field", {"size": (1000, 600)}, "inches"),
        ("field", {"name": "v"}, "unknown field"),
        ("controls", {"file": "a.gif"}, "movie"),
        ("controls", {"cmap": "jet"}, "takes no cmap"),
        ("profile", {}, "1D"),
        ("places", {}, "no movable"),
    ],
)
def test_a_wish_that_cannot_be_met_is_refused(plate, kind, options, cause):
    with pytest.raises(iv.InputError, match=cause):
        plate.plot(kind, **options)


@pytest.mark.parametrize("name", ["format1/fnn", "format2/regulator"])
@pytest.mark.usefixtures("few_rollouts")
def test_an_older_run_gives_what_it_has(name):
    run = iv.Run(shutil.copytree(ROOT / "tests/fixtures" / name, "old"))
    np.testing.assert_array_equal(run.to_pyvista()["u"], run.field()[-1])
    assert run.markers()["targets"].n_points
    for kind in ("controls", "learning_curve", "snapshots"):
        assert run.plot(kind).axes[0].has_data()
    assert iv.compare([run]).table[0]["objective"] == run.summary["objective"]
    with pytest.raises(iv.InputError, match="`evaluate` makes them"):
        run.field_std()


@pytest.mark.usefixtures("few_rollouts")
def test_runs_that_differ_only_in_their_seed_make_one_band():
    cases = [(rho, seed) for rho in (10.0, 100.0) for seed in (0, 1)]
    runs = [iv.train(rod(noise=iv.Noise(rho=a)), seed=b, iterations=3, **QUICK) for a, b in cases]
    study = iv.compare(runs)
    assert [it["label"] for it in study.table] == ["noise.rho = 10", "noise.rho = 100"]
    ends = sorted(it.summary["objective"] for it in runs[:2])
    assert [study.table[0][it] for it in ("lowest", "highest")] == ends
    [axes] = study.plot().axes
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(np.mean(ends))
    assert len(axes.collections) == 2
    table = np.loadtxt(runs[0].path / "learning_curve.csv", delimiter=",", skiprows=1)
    assert (np.diff(table[:, 2]) <= 0).all()
    for _ in range(2):
        result = idvrl("compare", *Path("runs").iterdir())
        assert (result.exit_code, "noise.rho = 100" in result.stdout) == (0, True)
    assert Path("runs/comparison-2/comparison.png").exists()

"""Pictures, the report, tables and the ParaView series."""

import csv
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import pyvista
from PIL import Image

import idvrl_fem as iv
from idvrl_fem.reporting.pictures import charts, render
from idvrl_fem.reporting.scene import Scene
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, idvrl, python, rod

DRAWN = QUICK | {"plots": True, "iterations": 2}
HOSTILE = ['<script>alert("x")</script>', '=HYPERLINK("x","y")', "$\\nonsense{$ [/bold] \x1b[2J"]


def assert_pictures(run, *more):
    assert not any("draw" in warning for warning in run.summary["warnings"])
    for name in ("field.png", "field.gif", "learning_curve.png", "controls.png", *more):
        with Image.open(run.path / name) as picture:
            assert np.asarray(picture.convert("L")).std() > 10
            assert getattr(picture, "n_frames", 1) > (name == "field.gif")


@pytest.mark.parametrize("opengl", ["as installed", "aborts"])
@pytest.mark.parametrize("name", ["heat2d", "heated_bracket"])
@pytest.mark.slow
def test_a_run_gets_pictures_with_or_without_opengl(name, opengl, monkeypatch):
    if opengl == "aborts":
        Path("broken").mkdir()
        Path("broken/pyvista.py").write_text("import os\nos.abort()")
        monkeypatch.setenv("PYTHONPATH", str(Path("broken").absolute()))
    monkeypatch.delenv("DISPLAY", raising=False)
    problem = heat2d if name == "heat2d" else iv.load_problem(name)
    assert_pictures(iv.train(problem.replace(duration=3 * problem.time_step), **DRAWN))


def test_results_are_saved_before_anything_is_drawn(monkeypatch, capsys):
    monkeypatch.setattr(charts, "learning_curve", lambda *_: 1 / 0)
    run = iv.train(rod(), **DRAWN)
    assert "drawing failed" in capsys.readouterr().err
    assert all(
        (run.path / name).exists()
        for name in ("summary.json", "policy.safetensors", "fields.pvd", "report.html")
    )


@pytest.mark.parametrize(("free_growth", "bars"), [(0.0, 1), (5.0, 2)])
def test_space_time_panels_share_a_colour_bar_unless_one_dwarfs_the_other(free_growth, bars):
    x, t = np.linspace(0, 1, 9), np.linspace(0, 1, 11)
    values = np.array([np.outer(np.exp(it * t), np.sin(6 * x)) for it in (-8.0, free_growth)])
    cells = np.c_[np.arange(8), np.arange(1, 9)]
    scene = Scene(x[:, None], cells, ["controlled", "uncontrolled"], "u", t, values, [])
    assert len(charts.space_time(scene, charts.Canvas()).axes) == 2 + bars


def test_paraview_reads_the_series():
    run = iv.train(heat2d.replace(duration=0.1), degree=2, resolution=14, iterations=1, **QUICK)
    reader = pyvista.get_reader(run.path / "fields.pvd")
    np.testing.assert_allclose(reader.time_values, run.times)
    reader.set_active_time_value(reader.time_values[-1])
    grid = reader.read()[0]
    np.testing.assert_allclose(grid["u_controlled"], run.field()[-1])
    np.testing.assert_allclose(grid["u_uncontrolled"], run.field(controlled=False)[-1])
    assert grid.area == pytest.approx(0.25**2)


def test_flows_show_their_vorticity():
    problem = rod(
        mesh=iv.box(size=[1.0, 1.0], points=5),
        equation=iv.NavierStokes(viscosity=1.0),
        boundaries=[],
        start=iv.Start(value={"u": "-y", "v": "x"}),
        actuators=[iv.Actuator(formula=1.0)],
        targets=[iv.Target(value=0.0)],
        duration=0.002,
        time_step=0.001,
    )
    scene = Scene.load(iv.train(problem, iterations=0, **QUICK).path / "scene.safetensors")
    assert scene.label == "vorticity"
    np.testing.assert_allclose(scene.values[:, 0], 2, atol=0.02)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_report_is_self_contained(capsys):
    base = rod()
    mesh = iv.Mesh(base.mesh.points, base.mesh.cells, regions={HOSTILE[0]: np.arange(6, 10)})
    problem = rod(
        name=HOSTILE[0],
        mesh=mesh,
        actuators=[
            iv.Actuator(name=name, center=x, width=0.1)
            for name, x in zip(HOSTILE, (0.3, 0.5, 0.7), strict=True)
        ],
        targets=[
            iv.Target(name=name, region=HOSTILE[0], value=-1.0, weight=100) for name in HOSTILE
        ],
    )
    run = iv.train(problem, **(DRAWN | {"verbose": True}))
    assert "\x1b[2J" not in capsys.readouterr().out
    assert run.path.parent == Path("runs")
    assert_pictures(run, "profile.png")
    page = Page(run.path / "report.html")
    assert "script" not in page.tags
    assert all(name in page.text for name in (*HOSTILE, "Seed", "torch", "Exact optimum"))
    assert len(page.sources) == 7
    assert all(source.startswith("data:image/") for source in page.sources)
    targets, controls = (
        list(csv.reader((run.path / name).read_text("utf-8").splitlines()))
        for name in ("targets.csv", "controls.csv")
    )
    assert targets[2][:2] == ["'" + HOSTILE[1], "-1.0"]
    assert controls[0][1:3] == [HOSTILE[0], "'" + HOSTILE[1]]


def test_check_and_mesh_draw():
    assert idvrl("check", "two_materials", "--engine=skfem").exit_code == 0
    assert idvrl("mesh", "dome", "--draw", "out/dome.png").exit_code == 0
    for name in ("two_materials-setup.png", "out/dome.png"):
        with Image.open(name) as picture:
            assert np.asarray(picture.convert("L")).std() > 10


def test_show_without_a_display_says_what_to_do(monkeypatch):
    monkeypatch.setattr(render, "has_display", lambda: False)
    result = idvrl("show", iv.train(rod(), iterations=0, **QUICK).path)
    assert (result.exit_code, "report.html" in result.stderr) == (2, True)


@pytest.mark.slow
def test_the_window_plays_changes_its_field_and_cuts_a_solid():
    problem = rod(
        mesh=iv.box(size=[1.0] * 3, points=4),
        equation=iv.Wave(),
        actuators=[iv.Actuator(formula=1.0)],
        targets=[iv.Target(value=1.0)],
        sensors=iv.Sensors(points=[(0.5, 0.5, 0.5)]),
    )
    run = iv.train(problem, "run", iterations=0, **QUICK)
    scene = Scene.load(run.path / "scene.safetensors")
    assert "sensor" in [marker.kind for marker in scene.markers]
    if render.draw(scene, Path("still.png")) != "PyVista":
        pytest.skip("there is no OpenGL")
    script = """
from pathlib import Path
from idvrl_fem.reporting.pictures.window import Window
window = Window(Path("run"), off_screen=True)
plotter, seen = window.view.plotter, set()
plotter.show(auto_close=False)
window.toggle_play()
for act in (window.tick, window.tick, window.toggle_cut, window.next_field):
    act()
    seen.add(plotter.screenshot(return_img=True).tobytes())
print(window.frame, window.field, len(seen))
"""
    assert python("-c", script).stdout == "1 1 4\n"

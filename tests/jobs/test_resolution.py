"""The estimated errors against true ones, and what is said of a plant that is not resolved."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import idvrl_fem as iv
from idvrl_fem.jobs.plants import build_plant
from idvrl_fem.mesh.refine import refined
from idvrl_fem.simulation.diagnostics import fastest_growth
from idvrl_fem.simulation.simulator import FieldSimulator
from tests.helpers import QUICK, idvrl, rod


def decay(points, steps, dimension=1, **more):
    """One mode, whose objective is (1 − e⁻²)/2 times its mean square, 2⁻ᵈ."""
    shape = " * ".join(f"sin(pi * {it})" for it in "xyz"[:dimension])
    values = {
        "mesh": iv.box(size=[1.0] * dimension, points=points),
        "equation": iv.Heat(diffusivity=1 / np.pi**2 / dimension),
        "boundaries": iv.Dirichlet(on="boundary"),
        "start": {"value": shape},
        "targets": {"value": 0.0},
        "sensors": {"lattice": [3] * dimension},
    }
    return iv.Problem(duration=1.0, time_step=1 / steps, **values | more)


def said(problem, *arguments, **more):
    return " ".join(iv.simulate(problem, *arguments, **QUICK | more).warnings)


@pytest.mark.parametrize(
    ("key", "points", "steps", "more"),
    [
        ("time", 65, 10, {}),
        ("time", 65, 10, {"scheme": "midpoint"}),
        ("space", 6, 1000, {}),
        ("space", 7, 500, {"dimension": 2}),
        ("space", 7, 500, {"dimension": 2, "training": {"backend": "fd"}}),
    ],
)
def test_the_estimates_are_near_the_true_errors(key, points, steps, more):
    found = iv.simulate(
        decay(points, steps, **more),
        verbose=False,
        **{} if "training" in more else {"engine": "skfem"},
    )
    exact = (1 - np.exp(-2)) / 2 / 2 ** more.get("dimension", 1)
    assert 0.5 < found.resolution[key] / abs(exact / found.objective - 1) < 2
    assert found.warnings == []


def test_a_coarser_mesh_serves_where_a_finer_one_would_take_long(monkeypatch):
    monkeypatch.setattr("idvrl_fem.jobs.resolution._SETTING_UP", {2: 1e6})
    found = iv.simulate(decay(17, 100, 2), **QUICK)
    finer = iv.simulate(decay(65, 100, 2), **QUICK).objective
    assert 0.5 < found.resolution["space"] / abs(finer / found.objective - 1) < 2


def test_a_costly_finer_mesh_is_run_once_and_gives_the_same_warning(monkeypatch):
    targets = [
        {"name": "edge", "value": 0.0, "lower": 0.0, "upper": 0.2},
        {"name": "all", "value": 0.0},
    ]
    problem, sizes = decay(7, 200, start={"value": "sin(2 * pi * x)"}, targets=targets), []
    problem = problem.replace(equation=iv.Heat(diffusivity=0.25 / np.pi**2))
    usual, reset = said(problem), FieldSimulator.reset
    assert "the mesh puts" in usual and "'all'" in usual

    def counted(simulator, *arguments):
        sizes.append(len(simulator.plant.display.nodes))
        return reset(simulator, *arguments)

    monkeypatch.setattr(FieldSimulator, "reset", counted)
    monkeypatch.setattr("idvrl_fem.jobs.resolution._SETTING_UP", {1: 1e8})
    assert said(problem) == usual
    assert sizes.count(13) == 1


@pytest.mark.usefixtures("few_rollouts")
def test_a_trained_runs_estimates_hold_for_its_policy_under_noise():
    problem = rod(
        time_step=0.04,
        control={"period": 0.04},
        sensors={"points": [0.45, 0.55]},
        mesh=iv.box(size=[1.0], points=11),
    )
    run = iv.train(problem, iterations=5, **QUICK)

    def objective(**changes):
        return iv.simulate(problem.replace(**changes), run, rollouts=4000, **QUICK).objective

    own, errors = objective(), run.summary["resolution"]
    assert 1 / 3 < errors["time"] / abs(objective(time_step=0.04 / 16) / own - 1) < 3
    assert (
        1 / 3 < errors["space"] / abs(objective(mesh=iv.box(size=[1.0], points=81)) / own - 1) < 3
    )
    assert "Estimated error" in (run.path / "report.html").read_text("utf-8")


def test_the_step_and_the_mesh_that_are_advised_do():
    warning = said(decay(33, 2))
    assert "not resolved: time_step = 0.5" in warning
    step = float(warning.rpartition("= ")[2])
    assert iv.simulate(decay(33, round(1 / step)), **QUICK).resolution["time"] < 0.1
    warning = said(decay(3, 200))
    assert "not resolved: the mesh" in warning
    assert "x = 0.5" in warning
    assert iv.simulate(decay(int(warning.split()[-1]), 200), **QUICK).resolution["space"] < 0.1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"equation": iv.Heat(loss=-3000.0), "boundaries": []}, "grow at the rate 3000"),
        (
            {
                "equation": iv.Heat(heating="-2 * u / (u + 0.001)"),
                "boundaries": [],
                "start": {"value": 1.0},
            },
            "keeps it above 0",
        ),
        (
            {"boundaries": iv.Dirichlet(on="xmin", value=[[0.101, 0], [0.105, 900], [0.109, 0]])},
            "pulse between two steps, after t = 0.1,",
        ),
        ({"start": {"value": "1e3 * (abs(x - 0.51) < 5e-4)"}}, "start of u is too narrow"),
    ],
)
def test_what_halving_would_not_show_is_said(changes, words):
    warning = said(decay(11, 50).replace(**changes))
    assert "not resolved" in warning
    assert words in warning


def test_a_layer_within_the_cells_of_a_plate_is_not_resolved():
    walls = [iv.Dirichlet(on="xmin"), iv.Neumann(on="xmax", flux=1.0)]
    plate = decay(9, 20, 2, start={}, boundaries=walls, training={"lumped": True})
    assert said(plate.replace(equation=iv.Heat(conductivity="where(x < 0.53, 4, 9)"))) == ""
    layer = iv.Heat(conductivity="where(abs(x - 0.53) < 1e-4, 1e-4, 4)")
    assert "not resolved: the mesh" in said(plate.replace(equation=layer))


def test_a_temperature_below_absolute_zero_is_said():
    sky = iv.Radiation(on="xmax", emissivity=0.9, ambient=-40.0)
    assert "celsius" in said(decay(11, 50, boundaries=sky))
    assert "celsius" not in said(decay(11, 50, boundaries=sky.replace(celsius=True)))


def test_white_noise_on_a_plate_is_told_apart():
    plate = decay(13, 50, 2, equation=iv.Heat(diffusivity=0.01), start={}, noise={"rho": 1.0})
    found = iv.simulate(plate, **QUICK)
    assert (
        found.resolution["noise"] > 0.2 > max(found.resolution["time"], found.resolution["space"])
    )
    [warning] = found.warnings
    assert "correlation_length" in warning
    smooth = iv.simulate(plate.replace(noise={"rho": 1.0, "correlation_length": 0.2}), **QUICK)
    assert (smooth.warnings, smooth.resolution["noise"]) == ([], None)


QUENCH = """
format = 3
mesh = { size = [0.01], points = 11 }
duration = 100
time_step = 0.5
equation = { type = "heat", conductivity = 30, capacity = 4e6 }
boundaries = [{ type = "robin", on = "xmax", ambient = 20, transfer = "10 + 3e4 * (%s)" }]
start = { value = 850 }
actuators = [{ name = "spray", min = 0, max = 1 }]
targets = [{ value = 500, tolerance = 50, measure = "mean" }]
"""


@pytest.mark.parametrize(
    "when",
    ["spray / 1e6 + (26 < t < 29)", "spray", "spray * (61 < t < 63)", "4 * spray * (1 - spray)"],
)
def test_every_job_finds_a_stiff_moment(when):
    Path("quench.toml").write_text(QUENCH % when)
    problem = iv.load_problem("quench.toml")
    env = iv.make_env(problem, engine="skfem")
    env.reset(seed=0)
    action = np.zeros(1) + (not when.startswith("4"))
    by_env = np.array([env.step(action)[0][:-1] for _ in range(problem.steps)])
    by_function = iv.simulate(problem, lambda *_: (1 + action) / 2, **QUICK).readings[0, 1:, 0]
    assert 20 < by_env.min() < by_env.max() < 870
    np.testing.assert_allclose(by_env, by_function, rtol=1e-4)
    if when == "spray":
        assert (
            "blows up" not in idvrl("check", "quench.toml", "--no-plots", "--engine=skfem").stderr
        )


def test_check_says_so_before_any_training():
    Path("quench.toml").write_text((QUENCH % "spray").replace("time_step = 0.5", "time_step = 25"))
    assert "not resolved" in idvrl("check", "quench.toml", "--no-plots", "--engine=skfem").stderr


def test_double_precision_is_chosen_where_single_would_lose_the_signal():
    def precision(**changes):
        return FieldSimulator(build_plant(rod(boundaries=[], **changes))).backend.dtype.name

    warm = {"start": {"value": 300.0}}
    assert precision() == precision(**warm, targets={"value": 400.0}) == "float32"
    assert precision(**warm, targets={"value": 300.01}) == "float64"
    assert precision(**warm, targets={"value": 300.0}) == "float64"
    far = {"mesh": iv.box(size=[1.0], points=17, origin=[5e6]), "targets": {"value": 1.0}}
    far |= {"actuators": {"boundary": "xmin"}, "equation": iv.Heat(heating="sin(u + x - 5e6)")}
    assert precision(**far) == "float64"


@pytest.mark.parametrize("name", ["l_shape", "bracket"])
def test_a_refined_mesh_keeps_its_shape_and_its_names(name):
    before, after = (it.describe() for it in (iv.read_mesh(name), refined(iv.read_mesh(name))))
    assert after["cells"] == 2 ** before["dimension"] * before["cells"]
    for key in ("measure", "boundary_measure", "boundaries", "regions"):
        assert after[key] == pytest.approx(before[key])


@pytest.mark.parametrize("spring", [1e2, 1e4, 1e6, -1e4, -1e6])
def test_fast_swings_are_not_taken_for_growth(spring):
    """u'' = -k u grows at the rate √-k, or not at all. Its norm grows at first in either case."""
    plant = build_plant(decay(9, 20, boundaries=[], training={"engine": "skfem"}))
    mass, fields = plant.dynamics.rate, np.repeat([0, 1], 9)
    dynamics = replace(
        plant.dynamics,
        rate=sparse.block_diag([mass, mass], "csr"),
        stiffness=sparse.block_array([[None, -mass], [spring * mass, None]], format="csr"),
        evolving=fields >= 0,
        fields=fields,
    )
    parts = {"theta": 1.0, "time_step": 0.05, "size": 18, "numerics": plant.numerics}
    rate = fastest_growth(SimpleNamespace(dynamics=dynamics, **parts))
    assert rate * 0.05 < 1 if spring > 0 else rate == pytest.approx((-spring) ** 0.5, rel=0.02)

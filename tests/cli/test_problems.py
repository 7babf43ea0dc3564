"""The built-in problems, on their own meshes and on others."""

import importlib
import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import idvrl_fem as iv
import problems
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.spaces.choose import ENGINE_TITLES
from problems.heat2d import problem as heat2d
from tests.helpers import QUICK, SPACES, python

NAMES = [module.name for module in pkgutil.iter_modules(problems.__path__)]


@pytest.mark.parametrize("space", SPACES)
@pytest.mark.slow
def test_the_main_job(space):
    options = ["--backend=fd"] if space == "fd" else ["--backend=fem"]
    options += ["--engine=skfem"] if space == "skfem" else []
    done = python("-m", "problems.heat2d", *options, "--no-plots")
    # On the paper's grid, its time step is just long enough to earn this warning.
    said = [it for it in done.stderr.splitlines() if space != "fd" or "not resolved" not in it]
    assert (done.returncode, said) == (0, [])
    assert ENGINE_TITLES[space] in done.stdout
    assert done.stdout.endswith("open report.html.\n")
    summary = json.loads(Path("runs/heat2d/summary.json").read_text())
    assert (summary["format"], summary["engine"], summary["dofs"]) == (3, space, 1024)
    assert summary["iterations"] <= 200
    assert summary["evaluation_rollouts"] >= 200
    assert summary["objective"] == pytest.approx(summary["optimal_objective"], rel=0.01)
    assert [part["achieved"] for part in summary["targets"]] == pytest.approx(
        [0.5, 1, 1, 1, 1], abs=0.05
    )


@pytest.mark.parametrize("name", NAMES)
def test_every_problem_is_posed_without_a_warning(name, caplog):
    problem = importlib.import_module(f"problems.{name}").problem
    backends = ["fem", "fd"] if problem.mesh.grid else ["fem"]
    systems = [
        build_plant(with_settings(problem, {"backend": backend, "engine": "skfem"}))
        for backend in backends
    ]
    assert problem.name == name
    assert not caplog.records
    first, last = (systems[k].drive.effort for k in (0, -1))
    np.testing.assert_allclose(first, last, atol=0.1 * first.max())


@pytest.mark.parametrize("mesh", ["l_shape", "plate_with_holes", "disc", "dome"])
@pytest.mark.usefixtures("few_rollouts")
@pytest.mark.slow
def test_heat2d_on_shipped_meshes(mesh):
    summary = iv.train(heat2d, mesh=mesh, iterations=3, **QUICK).summary
    assert summary["objective"] < 0.1 * summary["uncontrolled_objective"]


def test_a_mesh_in_millimetres_poses_the_same_task():
    far = iv.Mesh(1000 * heat2d.mesh.points + 5e6, heat2d.mesh.cells)
    moved, plain = (iv.train(heat2d, mesh=mesh, iterations=2, **QUICK) for mesh in (far, None))
    assert moved.summary["objective"] == pytest.approx(plain.summary["objective"], rel=1e-4)
    np.testing.assert_allclose(moved.nodes, far.points)


def plate_without(hole):
    centres = heat2d.mesh.points[heat2d.mesh.cells].mean(axis=1) / 0.25 - 0.5
    used, cells = np.unique(
        heat2d.mesh.cells[np.abs(centres).max(axis=1) > hole], return_inverse=True
    )
    return iv.Mesh(heat2d.mesh.points[used], cells.reshape(-1, 3))


def test_what_falls_outside_is_dropped_with_a_warning(capsys):
    summary = iv.train(heat2d, mesh=plate_without(0.1), iterations=2, **QUICK).summary
    assert [part["name"] for part in summary["targets"]] == ["left", "right", "bottom", "top"]
    assert "Warning: the actuator 'centre' falls outside" in capsys.readouterr().err
    with pytest.raises(iv.InputError, match="every actuator falls outside"):
        iv.train(heat2d, mesh=plate_without(0.4), **QUICK)


@pytest.mark.slow
def test_a_policy_from_the_grid_runs_on_other_spaces():
    run = iv.train(heat2d, backend="fd", iterations=12, **QUICK)
    for options in ({"degree": 2}, {"resolution": 48, "backend": "fem"}):
        summary = iv.evaluate(run, **options, **QUICK).summary
        assert summary["engine"] == "skfem"
        assert summary["dofs"] > 2000
        assert summary["objective"] < 1.1 * summary["optimal_objective"]
    with pytest.raises(iv.InputError, match="same shape"):
        iv.evaluate(run, mesh=plate_without(0.1), **QUICK)

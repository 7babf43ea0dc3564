"""What released versions stored must keep opening. The fixtures are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUICK, ROOT, idvrl

RUNS = ["fnn", "cnn", "rnn"]


@pytest.fixture(autouse=True, params=[1, 2])
def stored(request):
    """Both formats of run folders go with format 1 of problem files."""
    shutil.copytree(ROOT / f"tests/fixtures/format{request.param}", ".", dirs_exist_ok=True)
    for name in ("plate.toml", "plate.msh"):
        shutil.copy(ROOT / "tests/fixtures/format1" / name, ".")


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_policy_gives_its_stored_controls(name):
    run, policy, memory = iv.Run(name), iv.load_policy(name), None
    recorded = np.loadtxt(run.path / "controls.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_array_equal(policy.nodes, run.nodes)
    for field, t, applied in zip(run.field()[:-1], run.times[:-1], recorded, strict=True):
        control, memory = policy(field, t, memory) if name == "rnn" else (policy(field, t), None)
        np.testing.assert_allclose(control, applied, atol=1e-4 * np.abs(recorded).max())


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_evaluates_and_resumes(name):
    before, history = iv.Run(name).summary, iv.Run(name).history
    again = iv.evaluate(name, plots=False, verbose=False).summary
    for key in ("objective", "uncontrolled_objective"):
        assert again[key] == pytest.approx(before[key], rel=0.02)
    assert (
        idvrl("train", name, "--resume", f"--iterations={len(history) + 2}", "--no-plots").exit_code
        == 0
    )
    resumed = iv.Run(name).history
    np.testing.assert_array_equal(resumed[:-2], history)
    assert resumed[-2:] == pytest.approx([before["objective"]] * 2, rel=0.2)


def test_a_stored_firedrake_form_evaluates_and_resumes_without_firedrake():
    shutil.copytree(ROOT / "tests/fixtures/format1/form", "form", dirs_exist_ok=True)
    before = iv.Run("form").summary
    again = iv.evaluate("form", **QUICK)
    for key in ("objective", "uncontrolled_objective"):
        assert again.summary[key] == pytest.approx(before[key], rel=0.01)
    # Its noise of degree 2 depended on the processor, so the policy meets the stored fields.
    run = iv.Run("form")
    recorded = np.loadtxt("form/controls.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_allclose(iv.load_policy(again)(run.field()[:-1]), recorded, atol=1e-3)
    np.testing.assert_allclose(again.field()[0], run.field()[0], atol=1e-6)
    assert idvrl("train", "form", "--resume", "--iterations=32", "--no-plots").exit_code == 0
    assert iv.evaluate("form", **QUICK).summary["objective"] < 1.02 * before["objective"]


@pytest.mark.slow
def test_a_stored_regulator_keeps_its_problem_and_its_controls():
    shutil.copytree(ROOT / "tests/fixtures/format2", "new")
    problem, run = iv.load_problem("new/regulator.toml"), iv.Run("new/regulator")
    assert problem.model_dump(exclude={"training"}) == run.problem.model_dump(exclude={"training"})
    again = iv.evaluate(run, **QUICK)
    assert again.summary["objective"] == pytest.approx(run.summary["objective"], rel=0.01)
    # Format 2 took the table at each step's end, and not its mean over the step.
    np.testing.assert_allclose(again.field(), run.field(), atol=0.02)
    assert iv.load_policy(run).set_points == {"wanted": (1, 2)}
    assert len(iv.train(problem, run.path, resume=True, iterations=4, **QUICK).history) == 4


def test_a_stored_scene_still_draws():
    from idvrl_fem.reporting.scene import Scene

    scene = Scene.load(Path("cnn/scene.safetensors"))
    np.testing.assert_allclose(scene.values[0], iv.Run("cnn").field())
    iv.Run("cnn").plot(file="field.pdf")
    assert Path("field.pdf").stat().st_size > 10_000


def test_a_stored_problem_file_poses_the_problem_of_its_run():
    problem = iv.load_problem("plate.toml")
    run, unsettled = iv.Run("cnn"), {"training": {"iterations"}}
    assert problem.model_dump(exclude=unsettled) == run.problem.model_dump(exclude=unsettled)
    more = len(run.history) + 1
    assert len(iv.train(problem, "cnn", resume=True, iterations=more, **QUICK).history) == more


def test_a_stored_run_with_movable_parts_keeps_its_places_and_goes_on():
    shutil.copytree(ROOT / "tests/fixtures/format2", "new")
    run = iv.Run("new/movable")
    before = run.summary["placement"]["parts"]
    assert list(run.problem.sensors.points[0]) == before[1]["path"][-1]
    problem = iv.load_problem("new/movable.toml")
    after = iv.train(problem, run.path, resume=True, iterations=4, **QUICK).summary
    assert [it["path"][:-1] for it in after["placement"]["parts"]] == [it["path"] for it in before]
    assert after["coarse"]["dofs"] < after["dofs"]

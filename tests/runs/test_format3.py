"""Runs of format 3 open, evaluate and go on, from each stage of the learner."""

import shutil

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUIET, ROOT
from tests.runs import kinds
from tests.runs.test_old_kinds import assert_goes_on

pytestmark = pytest.mark.usefixtures("few_rollouts")
FROM_FILES = {"searching": "bistable"} | {it: it for it in ("regulator", "movable", "delayed")}


@pytest.fixture(autouse=True)
def stored():
    shutil.copytree(ROOT / "tests/fixtures/format3", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["rnn", "stopped", "printed", "own_network", *FROM_FILES])
def test_a_run_evaluates_and_goes_on(name):
    run, own = iv.Run(name), {"network": kinds.network()} if name == "own_network" else {}
    again = iv.evaluate(run, engine="skfem", **own, **QUIET)
    np.testing.assert_allclose(again.field(), run.field(), atol=0.02 * np.abs(run.field()).max())
    assert again.summary["objective"] == pytest.approx(run.summary["objective"], rel=0.1)
    posed = iv.load_problem(f"{FROM_FILES[name]}.toml") if name in FROM_FILES else run.problem
    assert_goes_on(run, lambda **it: iv.train(posed, name, **own, **it))


@pytest.mark.parametrize("name", ["regulator", "delayed", "searching"])
def test_a_problem_file_poses_the_problem_of_its_run(name):
    posed, kept = iv.load_problem(f"{FROM_FILES[name]}.toml"), iv.Run(name).problem
    assert posed.model_dump_json(exclude={"training"}) == kept.model_dump_json(exclude={"training"})


def test_a_search_goes_on_to_its_end():
    run = iv.Run("searching")
    before = run.summary
    after = iv.train(run.problem, run.path, resume=True, **QUIET).summary
    assert after["starts"][:1] == before["starts"]
    assert after["stages"][-1]["name"] == "polish"
    assert after["objective"] < 1.05 * before["objective"]


def test_an_evaluation_and_a_black_box():
    run = iv.Run("evaluation")
    np.testing.assert_allclose(iv.evaluate(run, **QUIET).field(), run.field(), atol=0.02)
    box = iv.Run("black_box")
    assert_goes_on(box, lambda **it: iv.train_black_box(kinds.Pendulum(), box.path, **it))

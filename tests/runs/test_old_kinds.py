"""Each kind of run that a release could store opens, evaluates and goes on."""

import shutil

import numpy as np
import pytest

import idvrl_fem as iv
from tests.helpers import QUIET, ROOT
from tests.runs import kinds

pytestmark = pytest.mark.usefixtures("few_rollouts")


def stored(name):
    return iv.Run(shutil.copytree(ROOT / "tests/fixtures/format2" / name, name))


def assert_goes_on(run, train):
    before, history = run.summary, run.history
    train(resume=True, iterations=len(history) + 2, **QUIET)
    np.testing.assert_array_equal(run.history[:-2], history)
    assert run.summary["objective"] < before["objective"] + 0.15 * abs(before["objective"])


@pytest.mark.parametrize("name", ["kl", "gru", "pointwise", "implicit", "own_network", "form"])
def test_a_run_of_a_problem(name):
    run, own = stored(name), {"network": kinds.network()} if name == "own_network" else {}
    again = iv.evaluate(run, engine="skfem", **own, **QUIET)
    np.testing.assert_allclose(again.field(), run.field(), atol=1e-4)
    assert again.summary["objective"] == pytest.approx(run.summary["objective"], rel=0.05)
    assert again.summary["nonlinear"] == run.summary["nonlinear"]
    assert_goes_on(run, lambda **it: iv.train(run.problem, run.path, engine="skfem", **own, **it))


def test_an_evaluation_evaluates_again():
    run = stored("evaluation")
    np.testing.assert_allclose(iv.evaluate(run, **QUIET).field(), run.field(), atol=1e-4)


def test_a_stopped_run_goes_on_to_its_optimum():
    run = stored("stopped")
    history = run.history
    summary = iv.train(run.problem, run.path, resume=True, **QUIET).summary
    np.testing.assert_array_equal(run.history[:3], history)
    assert "goes on from its stored policy" in (run.path / "decisions.txt").read_text()
    assert summary["objective"] < 1.05 * summary["optimal_objective"]


def test_a_black_box():
    run = stored("black_box")
    assert -2 <= iv.load_policy(run)(np.ones(2), 0.0)[0] < -1
    assert_goes_on(run, lambda **it: iv.train_black_box(kinds.Pendulum(), run.path, **it))


@pytest.mark.firedrake
def test_a_residual_with_the_script_that_posed_it():
    import idvrl_fem.spaces.firedrake_import  # noqa: F401  (hides pytest's options from PETSc)

    run, problem = stored("ufl"), kinds.form(is_linear=False)
    again = iv.evaluate(run, problem=problem, **QUIET)
    np.testing.assert_allclose(again.field(), run.field(), atol=1e-4)
    assert_goes_on(run, lambda **it: iv.train(problem, run.path, **it))

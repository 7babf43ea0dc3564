"""The order of the stages: their accounts, their checkpoints, and a caller's say in them."""

import numpy as np
import pytest
import torch

import idvrl_fem as iv
from idvrl_fem.learning.trainer import checkpoint_of, make_trainer
from idvrl_fem.runtime.ranks import Ranks
from tests.helpers import QUICK, QUIET, rod
from tests.learning.paired import systems


@pytest.mark.parametrize("policy", ["fnn", "rnn", "linear"])
def test_a_checkpoint_from_any_stage_goes_on_to_the_same_weights(policy):
    whole, saved = systems.trainer_on(systems.double_well(8.0), policy=policy, rollouts=8), {}
    while whole._polish.state.iterations < 3:
        whole.step()
        key = whole._progress.stage, min(len(whole._search.state.objectives), 1)
        saved.setdefault(key, {name: it.clone() for name, it in checkpoint_of(whole).items()})
    assert len(saved) == 4  # Refining the first start, searching, refining another, and polishing.
    for checkpoint in saved.values():
        resumed = make_trainer(whole.simulator, whole.settings, Ranks(), checkpoint=checkpoint)
        while len(resumed.history) < len(whole.history):
            resumed.step()
        torch.testing.assert_close(
            checkpoint_of(resumed), checkpoint_of(whole), rtol=0, atol=0, equal_nan=True
        )


def test_the_stages_account_for_every_step_also_after_resuming():
    system, counts = systems.double_well(8.0), []
    options = {"time_input": True, "rollouts": 8} | QUIET

    def note(iteration, objective):
        counts.append(system.count)

    whole = iv.train_black_box(system, iterations=14, callback=note, **options).summary
    assert whole["simulated_steps"] == counts[-1]
    assert [it["name"] for it in whole["stages"]][:4] == ["probing", "refine", "search", "refine"]
    objectives = [it["objective"] for it in whole["stages"]]
    assert objectives == sorted(objectives, reverse=True)
    assert all(it["seconds"] > 0 for it in whole["stages"])

    run = iv.train_black_box(system, iterations=5, **options)
    again = iv.train_black_box(system, run.path, iterations=14, resume=True, **options).summary
    for key in ("name", "objective", "simulated_steps"):
        assert [it[key] for it in again["stages"]] == [it[key] for it in whole["stages"]]


def test_a_run_that_ends_within_a_worse_start_keeps_the_better_one():
    trainer = systems.trainer_on(systems.double_well(8.0), rollouts=8)
    while len(trainer._search.state.objectives) < 2:
        trainer.step()
    best = trainer.standing[-1]
    trainer._refine.begin()
    trainer.conclude()
    assert trainer._runner.validation().sum(axis=0).mean() == pytest.approx(best)


@pytest.mark.parametrize("update", ["tempered", "kl"])
def test_a_callback_sees_each_iteration_and_may_end_the_run(update):
    seen = []

    def callback(iteration, objective):
        seen.append((iteration, objective))
        return np.bool_(iteration == 3) or 17  # Only True stops it.

    run = iv.train(rod(), callback=callback, update=update, **QUICK)
    assert seen == list(enumerate(run.history, 1))
    assert run.summary["iterations"] == 3
    assert run.summary["simulated_steps"] > 3 * 16 * 20


def test_a_callback_that_fails_loses_no_iteration():
    with pytest.raises(ZeroDivisionError):
        iv.train(rod(), "run", callback=lambda iteration, _: 1 / (iteration - 4), **QUICK)
    assert len(iv.Run("run").history) == 4

"""Gymnasium environments as black boxes."""

import gymnasium
import numpy as np
import pytest

import idvrl_fem as iv
from idvrl_fem.rollout.rollouts import roll_out, seed_for
from tests.environments import Balance, Goal
from tests.helpers import QUIET


def pendulum():
    return gymnasium.make("Pendulum-v1")


def returns(make, act, seeds, steps):
    """By Gymnasium's own loop."""
    found = []
    for seed in seeds:
        environment, total = make(), 0.0
        observation, _ = environment.reset(seed=seed)
        for _ in range(steps):
            observation, reward, terminated, truncated, _ = environment.step(act(observation))
            total += reward
            if terminated or truncated:
                break
        found.append(total)
    return np.array(found)


@pytest.mark.parametrize(("make", "steps"), [(pendulum, None), (Balance, 60)])
def test_a_rollouts_objective_is_minus_its_return(make, steps):
    simulator = iv.from_gymnasium(make, steps=steps)
    done = roll_out(simulator, lambda _, seen: 1.5 * np.tanh(seen[:, 2:3]), 3, range(4, 10))
    seeds = [seed_for(3, "episode", it) for it in range(4, 10)]
    own = returns(make, lambda it: np.float32(1.5 * np.tanh(it[2:3])), seeds, simulator.steps)
    assert done.objectives == pytest.approx(-own, rel=1e-3)
    assert simulator.has_ended.all() and len(set(own)) > 1


def test_what_is_no_fitting_environment_is_refused(caplog):
    class Unseeded(Balance):
        def reset(self, *, seed=None, options=None):
            return super().reset()

    shared = Balance()
    for make, steps, message in [
        (pendulum(), None, "a function that returns a new environment"),
        (lambda: shared, 10, "a new environment each time"),
        (lambda: 3, 10, "not int"),
        (lambda: gymnasium.make("CartPole-v1"), None, "must be continuous"),
        (Balance, None, "no time limit"),
        (Balance, 0.5, "whole number"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            iv.from_gymnasium(make, steps=steps)
    iv.from_gymnasium(Unseeded, steps=10)
    assert "from the same seed" in caplog.text


def test_a_slow_environment_gets_a_small_evaluation_that_shows_its_progress(monkeypatch, capsys):
    run = iv.train_black_box(iv.from_gymnasium(Goal, steps=10), iterations=1, **QUIET)
    monkeypatch.setattr("idvrl_fem.evaluation.evaluator._SECONDS", 0.1)
    monkeypatch.setattr("idvrl_fem.runtime.progress._SECONDS_BETWEEN_LINES", 0.0)
    slow = iv.from_gymnasium(lambda: Goal(pause=0.002), steps=10)
    again = iv.evaluate(run, simulator=slow, seed=1, plots=False)
    assert again.summary["evaluation_rollouts"] == 6 < run.summary["evaluation_rollouts"]
    assert "Evaluating: batch 1, step 5 of 10" in capsys.readouterr().out
    for more, message in [
        ({}, "simulator="),
        ({"simulator": iv.from_gymnasium(pendulum)}, "observations shaped"),
        ({"simulator": slow, "resolution": 5}, "resolution is for a problem"),
    ]:
        with pytest.raises(iv.InputError, match=message):
            iv.evaluate(run, **more)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "steps", "least"), [(pendulum, None, -200), (Balance, 100, 95), (Goal, 30, 0.9)]
)
def test_it_learns_by_gymnasiums_own_measure(make, steps, least, monkeypatch):
    monkeypatch.setattr("idvrl_fem.evaluation.evaluator._SECONDS", 2.0)
    simulator = iv.from_gymnasium(make, steps=steps)
    policy = iv.load_policy(run := iv.train_black_box(simulator, iterations=20, **QUIET))
    space, actions = make().observation_space, make().action_space

    def act(observation):
        control = policy(gymnasium.spaces.flatten(space, observation))
        return np.float32(control).reshape(actions.shape)

    own = returns(make, act, range(100), simulator.steps)
    assert own.mean() > least
    error = np.hypot(own.std() / 10, run.summary["objective_stderr"])
    assert abs(run.summary["objective"] + own.mean()) < 4 * error + 0.02 * abs(least)


@pytest.mark.slow
def test_a_stopped_actor_goes_on_as_if_it_had_not_stopped(monkeypatch):
    monkeypatch.setattr("idvrl_fem.evaluation.evaluator._SECONDS", 0.5)
    monkeypatch.setattr("idvrl_fem.learning.paired.constants.UPDATES", 20)
    simulator = iv.from_gymnasium(Goal, steps=20)
    whole = iv.train_black_box(simulator, "whole", iterations=9, **QUIET)
    stopped = iv.train_black_box(simulator, "parts", iterations=7, **QUIET)
    assert stopped.summary["stages"][-1]["name"] == "actor-critic"
    resumed = iv.train_black_box(simulator, "parts", iterations=9, resume=True, **QUIET)
    assert resumed.history == pytest.approx(whole.history)

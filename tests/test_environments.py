import importlib

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import idvrl_fem as iv
from tests.helpers import rod
from tests.test_problems import NAMES


@pytest.mark.filterwarnings("error:.*WARN")
@pytest.mark.parametrize("name", NAMES)
def test_every_problem_passes_check_env(name):
    problem = importlib.import_module(f"problems.{name}").problem
    start = problem.start.replace(warm_up=min(problem.start.warm_up, 4 * problem.time_step))
    env = iv.make_env(problem.replace(duration=5 * problem.time_step, start=start), engine="skfem")
    check_env(env)
    assert env.action_space.shape == (len(problem.actuators),)


def test_rewards_add_up_to_the_objective():
    problem = rod(sensors={"lattice": 17})
    envs, best = iv.make_vector_env(problem, 2000), iv.optimal_controller(problem)
    observations, returns = envs.reset(seed=0)[0], 0
    for step in range(problem.steps):
        controls = best(observations[:, :-1], step * problem.time_step)
        observations, rewards, ended, _, _ = envs.step(
            (controls - envs.control_offset) / envs.control_scale
        )
        returns += rewards
        assert ended.all() == (step == problem.steps - 1)
    assert -returns.mean() == pytest.approx(best.objective, rel=0.02)
    assert abs(np.corrcoef(observations[0::2, 8], observations[1::2, 8])[0, 1]) < 0.1
    observations, rewards, *_ = envs.step(envs.action_space.sample())
    assert not observations.any()
    assert not rewards.any()


def test_stable_baselines_learns():
    baselines = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env = Monitor(iv.make_env(rod(sensors={"lattice": 5})))
    model = baselines.PPO(
        "MlpPolicy",
        env,
        n_steps=512,
        gamma=0.8,
        policy_kwargs={"log_std_init": -2},
        seed=0,
        device="cpu",
    )
    before = evaluate_policy(model, env, 30)[0]
    assert evaluate_policy(model.learn(5000), env, 30)[0] > 0.6 * before

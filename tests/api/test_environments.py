import copy
import importlib
import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import idvrl_fem as iv
from tests.cli.test_problems import NAMES
from tests.helpers import rod


@pytest.mark.filterwarnings("error:.*WARN")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_every_problem_passes_check_env(name):
    problem = importlib.import_module(f"problems.{name}").problem
    start = problem.start.replace(warm_up=min(problem.start.warm_up, 4 * problem.time_step))
    env = iv.make_env(problem.replace(duration=5 * problem.period, start=start), engine="skfem")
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


@pytest.mark.slow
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


def changing_rod():
    targets = [iv.Target(value="sin(9 * t)", weight=100.0)]
    return rod(
        duration=0.12, targets=targets, sensors={"lattice": 5, "noise": 0.1}, start={"noise": 1}
    )


def play(env, steps):
    outcomes = [env.step(np.full(env.action_space.shape, 0.2))[:3] for _ in range(steps)]
    return [np.array(part) for part in zip(*outcomes, strict=True)]


@pytest.mark.parametrize(
    "again", [copy.deepcopy, copy.copy, lambda env: pickle.loads(pickle.dumps(env))]
)
@pytest.mark.parametrize("count", [None, 3])
def test_a_copy_goes_on_as_the_original_does(again, count):
    env = iv.make_vector_env(changing_rod(), count) if count else iv.make_env(changing_rod())
    assert again(env).action_space == env.action_space
    env.reset(seed=0)
    play(env, 2)
    twin = again(env)
    np.testing.assert_equal(play(twin, 8), play(env, 8))


def test_reset_mask_restarts_only_those_episodes():
    envs = iv.make_vector_env(changing_rod(), 3)
    envs.reset(seed=0)
    before, untouched = play(envs, 2)[0][-1], copy.deepcopy(envs)
    observations = envs.reset(options={"reset_mask": np.array([False, True, False])})[0]
    assert (observations[::2] == before[::2]).all()
    assert observations[1, -1] == 0
    found, expected = play(envs, 7), play(untouched, 4)
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_equal(part[:4, ::2], wanted[:, ::2])
    assert np.argwhere(found[2]).tolist() == [[3, 0], [3, 2], [5, 1]]
    with pytest.raises(iv.InputError, match="3 booleans"):
        envs.reset(options={"reset_mask": [0, 1]})


def test_an_episode_that_began_later_has_its_own_clock():
    envs = iv.make_vector_env(changing_rod().replace(noise={"rho": np.inf}, start={}), 2)
    envs.reset(seed=0)
    first = play(envs, 3)[1]
    envs.reset(options={"reset_mask": np.array([False, True])})
    assert play(envs, 3)[1][:, 1] == pytest.approx(first[:, 0])


def test_a_nan_action_is_refused_and_changes_nothing():
    env = iv.make_env(changing_rod())
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    with pytest.raises(iv.InputError, match="NaN"):
        env.step(np.array([0.0, np.nan]))
    np.testing.assert_equal(play(env, 2), play(twin, 2))


def test_clipping_is_told_once_where_an_actuator_has_no_bound(recwarn):
    env = iv.make_env(rod(actuators=[iv.Actuator(name="heater", formula=1, min=0)]))
    env.reset(seed=0)
    for action, count in ((1.0, 0), (-3.0, 0), (3.0, 1), (4.0, 1)):
        env.step(np.array([action]))
        assert sum("'heater' stops at" in str(it.message) for it in recwarn) == count

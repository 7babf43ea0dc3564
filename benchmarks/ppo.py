"""The time to come within 10% of the optimum, for us and for Stable-Baselines3's PPO."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import idvrl_fem as iv
from benchmarks.common import built_in, print_machine, print_table, trainer_for
from idvrl_fem.jobs.plants import one_thread_pool
from idvrl_fem.learning.team import Team
from idvrl_fem.learning.trainer import make_trainer

# PPO gets this many times our time, and at least so many seconds.
ALLOWANCE, LEAST_SECONDS = 10, 60
PPO_SETTINGS = {
    "defaults": {},
    "γ = 0.8, narrow noise": {
        "gamma": 0.8,
        "batch_size": 320,
        "policy_kwargs": {"log_std_init": -2},
    },
}


class Batched(VecEnv):
    """Our vector environment in Stable-Baselines3's interface, so that PPO steps as fast as we."""

    def __init__(self, envs: Any) -> None:
        self._envs = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        return self._envs.reset(seed=0)[0]

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, ended, _, _ = self._envs.step(self._actions)
        if ended.all():
            observations = self._envs.reset()[0]
        return observations, rewards, ended, [{} for _ in ended]

    def get_attr(self, *_: Any, **__: Any) -> list[Any]:
        return [None] * self.num_envs

    set_attr = env_method = env_is_wrapped = get_attr

    def close(self) -> None:
        self._envs.close()


def our_seconds(problem: iv.Problem, goal: float, seed: int) -> float:
    """From a built simulator with compiled kernels, as for PPO. Probing is included."""
    warmed = trainer_for(problem, seed=seed)
    warmed.step()
    started = time.perf_counter()
    with one_thread_pool():
        trainer = make_trainer(warmed.simulator, warmed.settings, Team())
        while not trainer.history or trainer.history[-1] > goal:
            trainer.step()
    return time.perf_counter() - started


def ppo_progress(
    problem: iv.Problem, goal: float, budget: float, settings: Any
) -> list[tuple[float, float]]:
    """Training seconds and the objective of the deterministic policy. Evaluation is not timed."""
    envs = VecNormalize(Batched(iv.make_vector_env(problem, 32)), gamma=settings.get("gamma", 0.99))
    judge = iv.make_vector_env(problem, 64)
    model = PPO("MlpPolicy", envs, n_steps=problem.steps, seed=0, device="cpu", **settings)
    progress = [(0.0, np.inf)]
    while progress[-1][0] < budget and progress[-1][1] > goal:
        started = time.perf_counter()
        model.learn(32 * problem.steps, reset_num_timesteps=False)
        seconds, objective = progress[-1][0] + time.perf_counter() - started, 0.0
        observations = judge.reset(seed=1)[0]
        for _ in range(problem.steps):
            actions = model.predict(envs.normalize_obs(observations), deterministic=True)[0]
            observations, rewards, *_ = judge.step(actions)
            objective -= rewards.mean()
        progress.append((seconds, objective))
    return progress


def races() -> Iterator[list[str]]:
    for name in ("heat1d", "heat2d"):
        problem = built_in(name)
        optimum = iv.optimal_controller(problem).objective
        ours = max(our_seconds(problem, 1.1 * optimum, seed) for seed in range(3))
        for label, settings in PPO_SETTINGS.items():
            progress = ppo_progress(
                problem, 1.1 * optimum, max(ALLOWANCE * ours, LEAST_SECONDS), settings
            )
            early = min(objective for seconds, objective in progress if seconds <= ALLOWANCE * ours)
            seconds, best = progress[-1][0], min(objective for _, objective in progress)
            outcome = (
                f"{seconds:.0f}"
                if best <= 1.1 * optimum
                else f"not in {seconds:.0f} (best {best / optimum:.2f})"
            )
            yield [name, f"{ours:.2f}", label, f"{early / optimum:.2f}", outcome]


if __name__ == "__main__":
    print_machine()
    header = ["task", "ours (s)", "PPO's settings", "PPO / optimum in ten times that", "PPO (s)"]
    print_table("Time to 1.1 times the optimum", header, races())

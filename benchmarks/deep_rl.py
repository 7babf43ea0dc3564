"""Stable-Baselines3's PPO and SAC on our vector environment, and the settings to try for them."""

import time
from typing import Any

import numpy as np
import stable_baselines3
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import idvrl_fem as iv

ENVIRONMENTS = 32
# `reach` scales the actions, and `tamed` compresses rewards and readings that grow without bound.
_SHARED = {
    "gamma": [0.9, 0.95, 0.98],
    "learning_rate": [3e-4, 1e-3, 3e-3],
    "reach": [3.0, 1.0, 0.3],
    "tamed": [False, True],
    "layers": [[], [64], [64, 64]],
}
_CHOICES = {
    "PPO": _SHARED
    | {
        "n_steps": [32, 128],
        "batch_size": [256, 1024],
        "n_epochs": [3, 10],
        "gae_lambda": [0.8, 0.95],
        "log_std_init": [0, -1, -2],
    },
    "SAC": _SHARED
    | {
        "batch_size": [128, 256],
        "gradient_steps": [1, 4],
        "tau": [0.005, 0.03],
        "ent_coef": ["auto", "auto_0.05"],
    },
}


def candidates(kind: str, count: int) -> list[dict[str, Any]]:
    """The library's defaults, and then a random search."""
    rng = np.random.default_rng(0)
    drawn = (
        {key: values[rng.integers(len(values))] for key, values in _CHOICES[kind].items()}
        for _ in range(count - 1)
    )
    return [{"n_steps": 2048 // ENVIRONMENTS} if kind == "PPO" else {}, *drawn]


class Batched(VecEnv):
    """In Stable-Baselines3's interface, so that the rivals step as fast as we."""

    def __init__(self, envs: Any, seed: int, reach: float, tamed: bool) -> None:
        self._envs, self._seed = envs, seed
        envs.control_scale = reach * envs.control_scale
        self.shown = np.arcsinh if tamed else np.asarray
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def controls(self, actions: Any) -> Any:
        return self._envs.control_offset + self._envs.control_scale * actions

    def reset(self) -> Any:
        return self.shown(self._envs.reset(seed=self._seed)[0])

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, ended, _, _ = self._envs.step(self._actions)
        if ended.all():
            observations = self._envs.reset()[0]
        return self.shown(observations), self.shown(rewards), ended, [{} for _ in ended]

    def get_attr(self, *_: Any, **__: Any) -> list[Any]:
        return [None] * self.num_envs

    set_attr = env_method = env_is_wrapped = get_attr

    def close(self) -> None:
        self._envs.close()


class Agent:
    """Its observations and rewards are normalised. The critic always has two hidden layers."""

    def __init__(self, problem: iv.Problem, kind: str, settings: dict[str, Any], seed: int) -> None:
        settings, network, self._steps = dict(settings), {}, problem.steps
        self._batched = Batched(
            iv.make_vector_env(problem, ENVIRONMENTS),
            seed,
            settings.pop("reach", 1.0),
            settings.pop("tamed", False),
        )
        self._envs = VecNormalize(self._batched, gamma=settings.get("gamma", 0.99))
        if "layers" in settings:
            identified = "vf" if kind == "PPO" else "qf"
            network["net_arch"] = {"pi": settings.pop("layers"), identified: [64, 64]}
        if "log_std_init" in settings:
            network["log_std_init"] = settings.pop("log_std_init")
        self._model = getattr(stable_baselines3, kind)(
            "MlpPolicy", self._envs, seed=seed, device="cpu", policy_kwargs=network, **settings
        )

    @property
    def samples(self) -> int:
        return self._model.num_timesteps

    def learn_for(self, seconds: float) -> float:
        """Returns the time that it took, which ends with a whole update."""
        started = time.perf_counter()
        while time.perf_counter() - started < seconds:
            self._model.learn(32 * ENVIRONMENTS, reset_num_timesteps=False)
        return time.perf_counter() - started

    def controller(self, step: int, readings: Any) -> Any:
        flat = np.nan_to_num(readings.reshape(len(readings), -1))
        shown = self._batched.shown(np.column_stack([flat, [step / self._steps] * len(flat)]))
        actions = self._model.predict(self._envs.normalize_obs(shown), deterministic=True)[0]
        return self._batched.controls(actions)

"""Gymnasium environments behind the `Simulator` protocol."""

import copy
import time
from collections.abc import Callable
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium import spaces

from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import MAX_OBSERVATIONS, MAX_STEPS
from idvrl_fem.runtime.log import Log

_log = Log(__name__)
_TRIAL_STEPS, _TRIAL_SECONDS = 20, 1.0
_EFFORT = 1e-3  # Of a step's usual reward, for an action at its bound.


class Environments:
    """One environment for each rollout. A step takes one unit of time.

    The reward holds any price of the actions. So `gram` only tells the learner their scales, and
    the effort that it stands for is taken off the costs again.
    """

    time_step = 1.0

    def __init__(self, make: Callable[[], Any], steps: int | None) -> None:
        if isinstance(make, gymnasium.Env) or not callable(make):
            raise InputError(
                "make must be a function that returns a new environment, such as "
                'lambda: gymnasium.make("Pendulum-v1")'
            )
        self._make, self._is_nominal = make, False
        self._all: list[Any] = []
        self.has_ended: Bools = np.zeros(0, dtype=bool)
        first = self._environments(2)[0]
        self._actions, self._observations = first.action_space, first.observation_space
        _check_spaces(self._actions, self._observations)
        self.name = first.spec.id if first.spec else type(first.unwrapped).__name__
        self.steps = _steps_of(first, steps)
        self.observation_shape: tuple[int, ...] = (spaces.flatdim(self._observations),)
        self.bounds = np.array([self._actions.low.ravel(), self._actions.high.ravel()], dtype=float)
        sizes = np.nan_to_num(np.ptp(self.bounds, axis=0) / 2, posinf=1.0)
        reward, self.seconds_per_step = self._tried(first, sizes)
        self.gram = np.diag(2 * _EFFORT * reward / sizes**2)

    def _environments(self, count: int) -> list[Any]:
        while len(self._all) < count:
            if not isinstance(made := self._make(), gymnasium.Env):
                raise InputError(f"make must return a gymnasium.Env, not {type(made).__name__}")
            if self._all and made.unwrapped is self._all[-1].unwrapped:
                raise InputError("make must return a new environment each time that it is called")
            self._all.append(made)
        return self._all[:count]

    def _tried(self, environment: Any, sizes: Floats) -> tuple[float, float]:
        """The usual size of a reward under random actions, and the seconds that a step takes."""
        first, again = (self._flat(environment.reset(seed=0)[0]) for _ in range(2))
        if not np.array_equal(first, again, equal_nan=True):
            _log.warning(
                "the environment starts differently from the same seed, so learning is slower and "
                "cannot be repeated. Its reset should call super().reset(seed=seed), and it should "
                "draw from self.np_random"
            )
        random, rewards, seconds = np.random.default_rng(0), list[float](), list[float]()
        while len(rewards) < min(_TRIAL_STEPS, self.steps) and sum(seconds) < _TRIAL_SECONDS:
            action = np.clip(0, *self.bounds) + sizes * random.normal(size=len(sizes))
            began = time.perf_counter()
            _, reward, *ends, _ = environment.step(self._action(action.clip(*self.bounds)))
            seconds.append(time.perf_counter() - began)
            rewards.append(abs(np.asarray(reward).item()))
            if any(ends):
                break
        size = float(np.nan_to_num(np.median(rewards), posinf=0))
        return size or 1 / self.steps, float(np.median(seconds))

    def _flat(self, observation: Any) -> Any:
        if isinstance(self._observations, spaces.Box):
            return np.ravel(observation)
        return spaces.flatten(self._observations, observation)

    def _action(self, values: Floats) -> Floats:
        return values.astype(self._actions.dtype).reshape(*values.shape[:-1], *self._actions.shape)

    def reset(self, seed: int, rollouts: range) -> Floats:
        environments = self._environments(len(rollouts))
        seeds = (seed_for(seed, "episode", 0 if self._is_nominal else it) for it in rollouts)
        self._running, self.has_ended = environments, np.zeros(len(rollouts), dtype=bool)
        self._seen = np.array(
            [
                self._flat(it.reset(seed=own)[0])
                for it, own in zip(environments, seeds, strict=True)
            ],
            dtype=float,
        )
        return self._seen

    def step(self, control: Floats) -> tuple[Floats, Floats]:
        """An episode that has ended keeps its last observation, and costs nothing more."""
        control = np.asarray(control, dtype=float)
        actions, costs = self._action(control.clip(*self.bounds)), np.zeros(len(control))
        is_lost = ~np.isfinite(control).all(axis=1)  # They count as blown up.
        self.has_ended |= is_lost
        for k in np.flatnonzero(~self.has_ended).tolist():
            observation, reward, terminated, truncated, _ = self._running[k].step(actions[k])
            self._seen[k], costs[k] = self._flat(observation), -np.asarray(reward).item()
            self.has_ended[k] = terminated or truncated
        return self._seen, costs - np.square(control) @ self.gram.diagonal() / 2

    def nominal(self) -> Self:
        """All rollouts of a batch have the same seed."""
        other = copy.copy(self)
        other._is_nominal = True
        return other


def _check_spaces(actions: Any, observations: Any) -> None:
    if not (isinstance(actions, spaces.Box) and np.issubdtype(actions.dtype, np.floating)):
        raise InputError(f"the actions must be continuous, a Box of floats, and not {actions}")
    if not (actions.low < actions.high).all():
        raise InputError("each action must have a low bound below its high one")
    if not observations.is_np_flattenable:
        raise InputError(f"the observations must have a fixed size, and {observations} has none")
    if spaces.flatdim(observations) > MAX_OBSERVATIONS:
        raise InputError(f"an observation may have at most {MAX_OBSERVATIONS:,} numbers")


def _steps_of(environment: Any, steps: int | None) -> int:
    while steps is None and isinstance(environment, gymnasium.Wrapper):
        if isinstance(environment, gymnasium.wrappers.TimeLimit):
            steps = environment._max_episode_steps
        environment = environment.env
    if steps is None:
        raise InputError("the environment has no time limit. Give steps, an episode's most")
    if not (isinstance(steps, int | np.integer) and 1 <= steps <= MAX_STEPS):
        raise InputError(f"steps must be a whole number from 1 to {MAX_STEPS:,}")
    return int(steps)

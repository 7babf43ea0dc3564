"""Every problem as a Gymnasium environment.

An observation is the sensors' readings, flattened, followed by t/T. An action lies in [−1, 1]^N,
and stands for the control `control_offset + control_scale * action`. The reward is minus the
step's share of the objective, and an episode terminates at the final time.
"""

import math
from pathlib import Path
from typing import Any, ClassVar

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from idvrl_fem.arrays import Bools, Floats
from idvrl_fem.errors import InputError
from idvrl_fem.learning.calibration import control_sizes
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.simulation.diagnostics import check_size
from idvrl_fem.simulation.simulator import FieldSimulator
from idvrl_fem.workflows.preparation import build_system, with_settings

_HUGE = 1e30
Info = dict[str, Any]


class ProblemVectorEnv(VectorEnv[Any, Any, Any]):
    """Independent episodes that end together, and start again with the next step."""

    metadata: ClassVar[Info] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, problem: Problem, num_envs: int) -> None:
        if num_envs < 1:
            raise InputError("num_envs must be at least 1")
        check_size(with_settings(problem, {"rollouts": max(num_envs, 2)}))
        self._simulator = simulator = FieldSimulator(build_system(problem))
        least, greatest = simulator.bounds
        reach = 4 * control_sizes(simulator)
        middle = np.clip(0, least, greatest)
        low = np.where(np.isfinite(least), least, middle - reach)
        high = np.where(np.isfinite(greatest), greatest, middle + reach)
        self.control_offset, self.control_scale = (high + low) / 2, (high - low) / 2
        self.num_envs = num_envs
        size = math.prod(simulator.observation_shape) + 1
        self.single_observation_space = Box(-_HUGE, _HUGE, (size,), np.float32)
        self.single_action_space = Box(-1, 1, (len(reach),), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._step: int | None = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        episode, self._step = int(self.np_random.integers(2**62)), 0
        return self._observed(
            self._simulator.reset(episode, range(self.num_envs), paired=False)
        ), {}

    @np.errstate(all="ignore")
    def step(self, actions: Floats) -> tuple[Floats, Floats, Bools, Bools, Info]:
        simulator, never = self._simulator, np.zeros(self.num_envs, dtype=bool)
        if self._step is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if self._step == simulator.steps:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        actions = np.reshape(actions, (self.num_envs, len(self.control_scale))).clip(-1, 1)
        controls = self.control_offset + self.control_scale * actions
        readings, _, costs = simulator.step(controls)
        self._step += 1
        effort = simulator.time_step * ((controls @ simulator.gram) * controls).sum(axis=1)
        rewards = -np.nan_to_num(costs + effort / 2, nan=_HUGE).clip(-_HUGE, _HUGE)
        return self._observed(readings), rewards, never | (self._step == simulator.steps), never, {}

    def _observed(self, readings: Floats) -> Floats:
        clock = np.full((self.num_envs, 1), (self._step or 0) / self._simulator.steps, np.float32)
        readings = np.nan_to_num(readings.reshape(self.num_envs, -1)).clip(-_HUGE, _HUGE)
        return np.hstack([readings, clock], dtype=np.float32)


class ProblemEnv(gymnasium.Env[Any, Any]):
    def __init__(self, problem: Problem) -> None:
        self._batch = batch = ProblemVectorEnv(problem, 1)
        self.observation_space, self.action_space = (
            batch.single_observation_space,
            batch.single_action_space,
        )
        self.control_offset, self.control_scale = batch.control_offset, batch.control_scale
        self.spec = EnvSpec("idvrl/Problem-v1", entry_point=lambda **_: ProblemEnv(problem))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        return self._batch.reset()[0][0], {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, Info]:
        observations, rewards, ended, _, _ = self._batch.step(action)
        return observations[0], float(rewards[0]), bool(ended[0]), False, {}


def make_env(
    problem: Problem,
    *,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    **settings: Any,
) -> ProblemEnv:
    """A `gymnasium.Env`. `settings` choose the discretization, as in `train`."""
    return ProblemEnv(with_settings(remesh(problem, mesh, resolution), settings))


def make_vector_env(
    problem: Problem,
    num_envs: int,
    *,
    mesh: Mesh | str | Path | None = None,
    resolution: int | None = None,
    **settings: Any,
) -> ProblemVectorEnv:
    """A `gymnasium.vector.VectorEnv` that steps all its environments in one batch."""
    return ProblemVectorEnv(with_settings(remesh(problem, mesh, resolution), settings), num_envs)

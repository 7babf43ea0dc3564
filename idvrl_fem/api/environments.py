"""Every problem as a Gymnasium environment.

An observation is the sensors' readings, flattened, followed by t/T. An action lies in [−1, 1]^N,
and stands for the control `control_offset + control_scale * action`. The reward is minus the
step's share of the objective, and an episode terminates at the final time.
"""

import math
import warnings
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Self

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from idvrl_fem.jobs.devices import gpu_for, simulator_on
from idvrl_fem.jobs.plants import build_plant, with_settings
from idvrl_fem.jobs.schemes import control_ranges, watched
from idvrl_fem.mesh.mesh import Mesh
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.remesh import remesh
from idvrl_fem.rollout.rollouts import to_numpy
from idvrl_fem.runtime.arrays import Batch, Bools, Floats, Ints
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.simulation.simulator import FieldSimulator

_HUGE = 1e30
Info = dict[str, Any]


@dataclass
class _Cohort:
    """Episodes that began together, and so share a clock. Column k is environment `places[k]`."""

    seed: int
    places: Ints
    step: int = 0
    states: Floats | None = None  # None while the simulator holds them.


def _simulator_for(problem: Problem, num_envs: int) -> FieldSimulator:
    place = partial(simulator_on, gpu=gpu_for(problem.training.device, worthwhile=False))
    return watched(build_plant(problem, rollouts=max(num_envs, 2)), place, None).unpaired()


class _CopiedWhole:
    def __copy__(self) -> Self:
        """Two environments that shared their episodes would step each other."""
        return deepcopy(self)


class ProblemVectorEnv(_CopiedWhole, VectorEnv[Any, Any, Any]):
    """Independent episodes. Each starts again with the step after its last."""

    metadata: ClassVar[Info] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, problem: Problem, num_envs: int) -> None:
        if num_envs < 1:
            raise InputError("num_envs must be at least 1")
        problem.require_task()
        self._problem = problem
        self._simulator = simulator = _simulator_for(problem, num_envs)
        low, high = control_ranges(simulator)
        self.control_offset, self.control_scale = (high + low) / 2, (high - low) / 2
        self.num_envs, self._is_open = num_envs, np.isinf(simulator.bounds)
        size = math.prod(simulator.observation_shape) + 1
        self.single_observation_space = Box(-_HUGE, _HUGE, (size,), np.float32)
        self.single_action_space = Box(-1, 1, (len(low),), np.float32)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._observations = np.zeros((num_envs, size), np.float32)
        self._cohort_of: list[_Cohort | None] = [None] * num_envs
        self._loaded: _Cohort | None = None

    def __getstate__(self) -> Info:
        """The simulator holds compiled code and factors, so a copy builds its own."""
        self._unload()
        return {key: value for key, value in vars(self).items() if key != "_simulator"}

    def __setstate__(self, state: Info) -> None:
        vars(self).update(state, _simulator=_simulator_for(state["_problem"], state["num_envs"]))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be an array of {self.num_envs} booleans")
        super().reset(seed=seed)
        self._begin(np.flatnonzero(mask))
        return self._observations.copy(), {}

    @np.errstate(all="ignore")
    def step(self, actions: Floats) -> tuple[Floats, Floats, Bools, Bools, Info]:
        simulator, shape = self._simulator, (self.num_envs, len(self.control_scale))
        cohorts = [cohort for cohort in self._cohort_of if cohort is not None]
        if len(cohorts) < self.num_envs:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if np.size(actions) != math.prod(shape):
            raise InputError(f"each action must have {shape[1]} numbers, one for each actuator")
        actions = np.reshape(actions, shape)
        is_over = np.array([cohort.step == simulator.steps for cohort in cohorts])
        if np.isnan(actions[~is_over]).any():
            raise InputError("an action is NaN, so the agent has diverged. No step was taken")
        self._warn_of_clipping(actions[~is_over])
        controls = self.control_offset + self.control_scale * actions.clip(-1, 1)
        effort = simulator.time_step * ((controls @ simulator.gram) * controls).sum(axis=1)
        rewards = np.zeros(self.num_envs)
        for cohort in {id(it): it for it in cohorts if it.step < simulator.steps}.values():
            self._load(cohort)
            readings, _, costs = simulator.step(simulator.backend.constant(controls[cohort.places]))
            cohort.step += 1
            own = self._show(cohort, readings)
            rewards[cohort.places[own]] = -(to_numpy(costs) + effort[cohort.places] / 2)[own]
        ended = ~is_over & [cohort.step == simulator.steps for cohort in cohorts]
        self._begin(np.flatnonzero(is_over))
        rewards = np.nan_to_num(rewards, nan=-_HUGE).clip(-_HUGE, _HUGE)
        return self._observations.copy(), rewards, ended, np.zeros_like(ended), {}

    def _warn_of_clipping(self, actions: Floats) -> None:
        """An actuator's own bounds are no surprise. The range that stands in for none is."""
        is_beyond = np.array([(actions < -1 - 1e-6).any(axis=0), (actions > 1 + 1e-6).any(axis=0)])
        for side, k in np.argwhere(is_beyond & self._is_open):
            self._is_open[side, k] = False
            end = self.control_offset[k] + (2 * side - 1) * self.control_scale[k]
            warnings.warn(
                f"an action beyond ±1 is clipped, so '{self._problem.actuator_names[k]}' stops at "
                f"{end:.4g}, though it has no bound there. For another range, give it min and max",
                stacklevel=3,
            )

    def _begin(self, places: Ints) -> None:
        if not len(places):
            return
        cohort = _Cohort(int(self.np_random.integers(2**62)), places)
        for place in places:
            self._cohort_of[place] = cohort
        self._unload()
        self._loaded = cohort
        self._show(cohort, self._simulator.reset(cohort.seed, range(len(places))))

    def _unload(self) -> None:
        if self._loaded is not None:
            self._loaded.states, self._loaded = self._simulator.states(with_drive=True), None

    def _load(self, cohort: _Cohort) -> None:
        if cohort is not self._loaded:
            self._unload()
            assert cohort.states is not None
            self._simulator.restore(cohort.seed, cohort.step, cohort.states)
            self._loaded, cohort.states = cohort, None

    def _show(self, cohort: _Cohort, readings: Batch) -> Bools:
        """Update the observations of those columns that were not reset since, and return them."""
        own = np.array([self._cohort_of[place] is cohort for place in cohort.places])
        values = np.nan_to_num(to_numpy(readings).reshape(len(own), -1)[own]).clip(-_HUGE, _HUGE)
        self._observations[cohort.places[own], :-1] = values
        self._observations[cohort.places[own], -1] = cohort.step / self._simulator.steps
        return own


class ProblemEnv(_CopiedWhole, gymnasium.Env[Any, Any]):
    def __init__(self, problem: Problem) -> None:
        self._batch = batch = ProblemVectorEnv(problem, 1)
        self.observation_space, self.action_space = (
            batch.single_observation_space,
            batch.single_action_space,
        )
        self.control_offset, self.control_scale = batch.control_offset, batch.control_scale
        self.spec = EnvSpec("idvrl/Problem-v1", entry_point=partial(_env_again, problem))

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Floats, Info]:
        super().reset(seed=seed)
        self._batch.np_random = self.np_random
        return self._batch.reset()[0][0], {}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, Info]:
        observations, rewards, ended, _, _ = self._batch.step(action)
        return observations[0], float(rewards[0]), bool(ended[0]), False, {}


def _env_again(problem: Problem, **_: Any) -> ProblemEnv:
    return ProblemEnv(problem)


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

"""Run a batch of rollouts under a controller."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from idvrl_fem.rollout.protocols import Simulator, takes_tensors
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.progress import holding, tick

# From the step's number and the observations to the controls.
Controller = Callable[[int, Batch], Batch]
_counts: ContextVar[list[int] | None] = ContextVar("counts", default=None)


def counting_steps(counts: list[int]) -> Any:
    """Within this context, each batch adds its rollouts times its steps to the list."""
    return holding(_counts, counts)


@dataclass(frozen=True)
class Rollouts:
    """Arrays shaped (steps, rollouts), or (steps, rollouts, actuators).

    `noise` is NaN if the simulator hides it. `final` is the simulator's own array of the last
    observations, which its next call may overwrite.
    """

    controls: Floats
    noise: Floats
    state_costs: Floats
    policy_products: Floats
    final: Batch

    @property
    def noise_products(self) -> Floats:
        return _dots(self.controls, self.noise)

    @property
    def costs(self) -> Floats:
        """Each step's share of the objective."""
        return self.state_costs + self.policy_products / 2

    @property
    def objectives(self) -> Floats:
        """J + ΣP/2 of each rollout."""
        return np.asarray(self.state_costs.sum(axis=0) + self.policy_products.sum(axis=0) / 2)


def _dots(first: Floats, second: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(np.einsum("tra,tra->tr", first, second))


def to_numpy(batch: Batch) -> Floats:
    return batch if type(batch) is np.ndarray else _converted(batch)


def _converted(batch: Batch) -> Floats:
    return batch.detach().cpu().numpy() if isinstance(batch, torch.Tensor) else np.asarray(batch)


def roll_out(
    simulator: Simulator,
    controller: Controller,
    seed: int,
    rollouts: range,
    after_step: Callable[[int], None] | None = None,
) -> Rollouts:
    shape = (simulator.steps, len(rollouts), len(simulator.gram))
    if (counts := _counts.get()) is not None:
        counts.append(shape[0] * shape[1])
    observation = simulator.reset(seed, rollouts)
    _check_shape("observations", observation, (len(rollouts), *simulator.observation_shape))
    # A simulator on a torch device keeps the whole loop there.
    on_device = takes_tensors(simulator)
    empty: Any = partial(observation.new_empty, dtype=torch.float64) if on_device else np.empty
    # In memory the rollouts are innermost, as in the simulator, which makes every copy quick.
    controls, noise = empty((2, shape[0], shape[2], shape[1])).swapaxes(2, 3)
    costs = empty(shape[:2])
    convert = partial(torch.as_tensor, device=observation.device) if on_device else to_numpy
    with np.errstate(all="ignore"):
        for step, applied in enumerate(controls):
            applied[:] = convert(controller(step, convert(observation)))
            observation, *revealed, cost = simulator.step(applied)
            projection = convert(revealed[0]) if revealed and revealed[0] is not None else None
            if step == 0:
                if projection is not None:
                    _check_shape("noise", projection, shape[1:])
                _check_shape("costs", cost, shape[1:2])
            noise[step], costs[step] = math.nan if projection is None else projection, convert(cost)
            if after_step is not None:
                after_step(step)
            tick(step + 1, shape[0])
        controls = to_numpy(controls)
        loads = (simulator.time_step * to_numpy(simulator.gram) @ controls.swapaxes(1, 2)).swapaxes(
            1, 2
        )
        effort = _dots(loads, controls)
        return Rollouts(controls, to_numpy(noise), to_numpy(costs), effort, convert(observation))


def _check_shape(what: str, batch: Batch, shape: tuple[int, ...]) -> None:
    if tuple(np.shape(batch)) != shape:
        raise InputError(f"the simulator's {what} have shape {tuple(np.shape(batch))}, not {shape}")


def constant(controls: Floats) -> Controller:
    return lambda step, observation: controls


def idle(simulator: Simulator, rollouts: int) -> Controller:
    return constant(np.zeros((rollouts, len(simulator.gram))))


def seed_for(seed: int, purpose: str, number: int = 0) -> int:
    """Training, probing and evaluation never share their noise."""
    entropy = [seed, number, *purpose.encode()]
    return int(np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0] >> 1)

"""Drive any policy through rollouts with torch, and differentiate its controls afterwards."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.arrays import Batch, Bools, Floats
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator

_SAMPLES_AT_ONCE = 2048


class TorchPass:
    """A `Controller`. With `keep`, it stores the observations for `backward`."""

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> None:
        self.policy, self._device = policy, policy.mean.device
        self.times = simulator.time_step * torch.arange(simulator.steps, device=self._device)
        shape = (simulator.steps if keep else 1, rollouts, *simulator.observation_shape)
        self.observations = policy.mean.new_empty(shape)
        self._memory: Tensor | None = None

    def __call__(self, step: int, observation: Batch) -> Batch:
        slot = step % len(self.observations)
        if not isinstance(observation, Tensor):
            observation = torch.from_numpy(np.require(observation, requirements="W"))
        self.observations[slot] = observation
        with torch.no_grad():
            controls, self._memory = self.policy(
                self.observations[slot : slot + 1],
                self.times[step : step + 1],
                self._memory if step else None,
            )
        return controls[0]

    def backward(self, slopes: Floats, sound: Bools) -> None:
        """Add the gradient of Σ slopes · controls, over the sound rollouts."""
        for rollouts in self._groups(sound):
            controls = self.policy(self.observations[:, rollouts], self.times)[0]
            controls.backward(torch.as_tensor(slopes[:, rollouts]).to(controls))

    def _groups(self, sound: Bools) -> Iterator[list[int]]:
        members = np.flatnonzero(sound).tolist()
        size = math.ceil(_SAMPLES_AT_ONCE / len(self.times))
        return (members[first : first + size] for first in range(0, len(members), size))

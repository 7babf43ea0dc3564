"""Drive any policy through rollouts with torch, and differentiate its network afterwards."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runtime.arrays import Batch, Bools, Floats

_SAMPLES_AT_ONCE = 2048


class TorchPass:
    """A `Controller`. With `keep`, it stores what the update needs of each step.

    `exploration`, shaped (steps, rollouts, actuators), is added to the controls before any bound,
    or `after_bounds`, where it also moves a control that is wanted far beyond its bound.
    """

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> None:
        self.policy, self._device = policy, policy.mean.device
        self.exploration: Floats | None = None
        self.after_bounds = False
        self.times = simulator.time_step * torch.arange(simulator.steps, device=self._device)
        steps, new = simulator.steps if keep else 1, policy.mean.new_empty
        self.inputs = new(steps, rollouts, *policy.input_scaling()[0].shape)
        self._wanted = new(steps, rollouts, len(policy.offset))
        count = 0 if policy.linear is None else policy.linear.projection.shape[1]
        self._components = new(steps, rollouts, count)
        self._memory: Tensor | None = None

    def _tensor(self, batch: Batch) -> Tensor:
        if not isinstance(batch, Tensor):
            batch = torch.from_numpy(np.require(batch, requirements="W"))
        return torch.as_tensor(batch, device=self._device)

    @torch.no_grad()
    def __call__(self, step: int, observation: Batch) -> Batch:
        if step == 0:
            self._memory = None
            self._exploration = None if self.exploration is None else self._tensor(self.exploration)
        exploration = 0.0 if self._exploration is None else self._exploration[step]
        response = self.policy(
            self._tensor(observation),
            self.times[step],
            self._memory,
            exploration,
            self.after_bounds,
        )
        slot, self._memory = step % len(self.inputs), response.memory
        self.inputs[slot], self._wanted[slot] = response.inputs, response.wanted
        if response.components is not None:
            self._components[slot] = response.components
        return response.controls

    def wanted(self) -> Floats:
        """The controls before their bounds, shaped (steps, rollouts, actuators)."""
        return np.array(self._wanted.cpu().numpy())

    def components(self, final: Batch) -> Floats:
        """The linear law's, at each step and for the `final` observations."""
        assert self.policy.linear is not None
        last = self.policy.linear.components(self._tensor(final))
        return torch.cat([self._components, last[None]]).cpu().numpy()

    def backward(self, slopes: Floats, sound: Bools) -> None:
        """Add the gradient of Σ slopes · wanted, over the sound rollouts and the steps given."""
        steps = slice(len(slopes))
        for rollouts in self._groups(sound):
            outputs = self.policy.outputs(self.inputs[steps, rollouts], self.times[steps])[0]
            wanted = outputs @ self.policy.mixing
            wanted.backward(torch.as_tensor(slopes[:, rollouts]).to(wanted))

    def _groups(self, sound: Bools) -> Iterator[list[int]]:
        members = np.flatnonzero(sound).tolist()
        size = math.ceil(_SAMPLES_AT_ONCE / len(self.times))
        return (members[first : first + size] for first in range(0, len(members), size))

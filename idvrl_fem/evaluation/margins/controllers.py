"""Controllers that keep their state in the open, and so can be linearised."""

import copy
from typing import Any, Protocol

import numpy as np
import torch

from idvrl_fem.evaluation.margins.state_space import StateSpace
from idvrl_fem.policy.policy import Policy
from idvrl_fem.runtime.arrays import Batch, Floats


class Regulator(Protocol):
    @property
    def state(self) -> Floats:
        """For the next call, with a row for each rollout."""

    def __call__(self, step: int, observation: Batch) -> Floats: ...

    def linearised(self, observation: Floats, state: Floats, controls: Floats) -> StateSpace:
        """From the flattened observation to the controls."""


@torch.no_grad()
def can_be_linearised(policy: Policy) -> bool:
    """A user's network may insist on single precision, or keep its memory in a shape of its own."""
    regulator = PolicyRegulator(policy)
    try:
        regulator(0, np.zeros((2, *policy.mean.shape)))
    except RuntimeError:
        return False
    memory = regulator.memory
    return memory is None or (isinstance(memory, torch.Tensor) and memory.shape[:-1] == (1, 2))


class PolicyRegulator:
    """A copy in double precision, for a policy that does not see the time."""

    def __init__(self, policy: Policy) -> None:
        self._policy: Any = copy.deepcopy(policy).to("cpu", torch.float64).requires_grad_(False)
        self.memory: Any = None
        self._time = torch.zeros(1, dtype=torch.float64)

    @property
    def state(self) -> Floats:
        return np.zeros((1, 0)) if self.memory is None else np.asarray(self.memory[0].numpy())

    @torch.no_grad()
    def __call__(self, step: int, observation: Batch) -> Floats:
        seen = torch.tensor(observation, dtype=torch.float64)
        *_, controls, self.memory = self._policy(seen, self._time, self.memory if step else None)
        return np.asarray(controls.numpy())

    def linearised(self, observation: Floats, state: Floats, controls: Floats) -> StateSpace:
        """Each result gets a rollout of its own, so one backward pass gives all the rows."""
        size, count = len(state), len(state) + len(controls)
        point = torch.tensor(np.tile(np.append(state, observation), (count, 1)), requires_grad=True)
        seen = point[:, size:].reshape(count, *self._policy.mean.shape)
        *_, outputs, memory = self._policy(
            seen, self._time, point[None, :, :size] if size else None
        )
        results = torch.cat([memory[0], outputs], dim=1) if size else outputs
        rows = torch.autograd.grad(results.trace(), point)[0].numpy()
        return StateSpace(
            rows[:size, :size], rows[:size, size:], rows[size:, :size], rows[size:, size:]
        )

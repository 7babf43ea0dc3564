"""The paper's SparseForwardPass: inner products from the policy's outputs on one-hot images.

With φ_j = φ(X_j e_j), they are N = Σ_j φ_j·ξ_j and P = Δt Σ_j φ_jᵀ Γ_j φ_j, where ξ_j and Γ_j are
the shares of ξ and Γ that belong to reading j.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.policy.networks import Cnn, Fnn
from idvrl_fem.policy.policy import Policy
from idvrl_fem.policy.torch_pass import TorchPass
from idvrl_fem.rollout.protocols import Localized, Simulator
from idvrl_fem.rollout.rollouts import Rollouts, roll_out
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.limits import check_memory

_ACTIVATIONS_AT_ONCE = 2_000_000


def _first_layer_entries(network: Fnn | Cnn, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """The first layer as a sparse matrix: each entry's input, output and weight's index."""
    size, places = math.prod(shape), torch.arange(network.first.weight.numel())
    if isinstance(network, Fnn):
        return places % size, places // size, places
    # The Toeplitz structure, from the patches of an image that holds its own indices.
    image = torch.arange(size, dtype=torch.float64).reshape(1, *shape)
    patches = torch.nn.functional.unfold(
        image, network.first.kernel_size, stride=network.first.stride
    )
    filters, (taps, positions) = network.first.out_channels, patches.shape[1:]
    outputs = torch.arange(filters * positions).reshape(filters, 1, positions)
    parts = torch.broadcast_tensors(patches.long(), outputs, places.reshape(filters, taps, 1))
    return tuple(part.flatten() for part in parts)


class OneHotOutputs:
    """φ(X_j e_j) for every j. Image j adds one sparse column to the blank's first layer."""

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy.network, Fnn | Cnn):
            raise InputError("--inner-product=pointwise needs --policy fnn or cnn")
        self._policy, self._network = policy, policy.network
        entries = _first_layer_entries(policy.network, tuple(policy.mean.shape))
        self._entries = [part.to(policy.mean.device) for part in entries]
        self.width = int(entries[1].max()) + 1

    def __call__(self, observations: Tensor, times: Tensor, readings: range) -> Tensor:
        """From (samples, ...) to (samples, readings, N), for a range of the readings."""
        policy, network, samples = self._policy, self._network, len(observations)
        wanted = (self._entries[0] >= readings.start) & (self._entries[0] < readings.stop)
        inputs, outputs, places = (part[wanted] for part in self._entries)
        blank = network.stem(policy.standardized(torch.zeros_like(policy.mean))[None])
        values = (observations * policy.scale).flatten(1)[:, inputs]
        hidden = (
            blank.flatten(1)
            .repeat(samples, len(readings))
            .index_add(
                1,
                (inputs - readings.start) * self.width + outputs,
                values * network.first.weight.flatten()[places],
            )
        )
        clock = (
            policy.clock(times).repeat_interleave(len(readings), 0) if policy.time_input else None
        )
        results = network.rest(hidden.reshape(-1, *blank.shape[1:]), clock)
        controls = policy.bound(policy.offset + results @ policy.mixing)
        return controls.unflatten(0, (samples, len(readings)))


class PointwiseProducts:
    """Meets the `InnerProducts` protocol, block by block.

    Algorithm 1 `reads_next`: its images are of the state after each step. Otherwise they are of
    the state that the step's control came from.
    """

    def __init__(
        self, policy: Policy, simulator: Simulator, rollouts: int, reads_next: bool
    ) -> None:
        if not isinstance(simulator, Localized):
            raise InputError("--inner-product=pointwise needs a simulator on one of our spaces")
        self.driver = TorchPass(policy, simulator, rollouts, keep=True)
        self._simulator, self._local_noise = simulator, simulator.local_noise
        self._outputs, self._reads_next = OneHotOutputs(policy), reads_next
        like: Any = policy.mean
        self._gram = simulator.time_step * torch.as_tensor(simulator.local_gram()).to(like)
        shape = (*self.driver.inputs.shape[:2], *self._gram.shape[:2])
        check_memory(4 * math.prod(shape), "the pointwise inner product", "use fewer --rollouts")
        self._noise = like.new_empty(shape)

    def roll_out(self, seed: int, rollouts: range) -> Rollouts:
        def record(step: int) -> None:
            self._noise[step] = torch.as_tensor(self._local_noise())

        batch = roll_out(self._simulator, self.driver, seed, rollouts, record)
        self._seen = self.driver.inputs
        if self._reads_next:
            final = torch.as_tensor(batch.final).to(self._seen)
            self._seen = torch.cat([self._seen[1:], final[None]])
        return batch

    def _blocks(self, sound: Bools) -> Iterator[tuple[tuple[Any, Any], Tensor, Tensor]]:
        steps, rollouts = np.nonzero(np.broadcast_to(sound, self._noise.shape[:2]))
        total = len(self._gram)
        readings_at_once = min(total, max(1, _ACTIVATIONS_AT_ONCE // self._outputs.width))
        samples_at_once = max(1, _ACTIVATIONS_AT_ONCE // (self._outputs.width * readings_at_once))
        for first in range(0, len(steps), samples_at_once):
            index = (
                steps[first : first + samples_at_once],
                rollouts[first : first + samples_at_once],
            )
            observations, times = self._seen[index], self.driver.times[index[0]]
            for start in range(0, total, readings_at_once):
                stop = min(start + readings_at_once, total)
                outputs = self._outputs(observations, times, range(start, stop))
                noise = (outputs * self._noise[index][:, start:stop]).sum(dim=(1, 2))
                effort = torch.einsum("sja,jab,sjb->s", outputs, self._gram[start:stop], outputs)
                yield index, noise, effort

    def values(self, batch: Rollouts) -> tuple[Floats, Floats]:
        products = np.zeros((2, *self._noise.shape[:2]))
        with torch.no_grad():
            for index, *parts in self._blocks(np.ones(self._noise.shape[1], dtype=bool)):
                products[:, *index] += torch.stack(parts).cpu().numpy()
        return products[0], products[1]

    def backward(self, batch: Rollouts, by_noise: Floats, by_effort: Floats, sound: Bools) -> None:
        for index, noise, effort in self._blocks(sound):
            weights = [torch.as_tensor(part[index]).to(noise) for part in (by_noise, by_effort)]
            torch.autograd.backward([noise, effort], weights)

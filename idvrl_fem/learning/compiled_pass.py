"""The built-in FNN and CNN on our own kernels, for the CPU.

For networks this small, torch spends most of its time outside the arithmetic. The parameters stay
in torch: each pass reads them at its first step, and `backward` hands their gradients back.
"""

import math
import os
from typing import Any

import numpy as np
import torch

from idvrl_fem.arrays import Batch, Bools, Floats
from idvrl_fem.compute import layers
from idvrl_fem.compute.host import thread_pool
from idvrl_fem.compute.lanes import padded
from idvrl_fem.learning.compiled_layers import Convolution, Dense, Layer, tape
from idvrl_fem.learning.networks import Cnn, Fnn
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator

_COLUMNS_AT_ONCE = 1024


class CompiledPass:
    """Does what `TorchPass` does."""

    @staticmethod
    def serves(policy: Policy, simulator: Simulator) -> bool:
        on_cpu = policy.mean.device.type == "cpu" and not getattr(simulator, "takes_tensors", False)
        return on_cpu and type(policy.network) in (Fnn, Cnn) and policy.mean.dtype == torch.float32

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> None:
        self._policy, self._rollouts = policy, rollouts
        self._clock = policy.clock(simulator.time_step * torch.arange(simulator.steps))
        steps, width = simulator.steps if keep else 1, padded(rollouts)
        network, shape = policy.network, simulator.observation_shape
        self._inputs = tape(steps, math.prod(shape), width)
        self._layers: list[Layer]
        if isinstance(network, Cnn):
            first = Convolution(
                steps, width, np.arange(math.prod(shape)).reshape(shape), network.first
            )
            image = np.pad(first.image, ((0, 0), (0, 1), (0, 1)), constant_values=first.rows)
            self._layers = [first, Convolution(steps, width, image, network.second)]
        else:
            assert isinstance(network, Fnn)
            sizes = (network.first.out_features, network.second.out_features)
            self._layers = [Dense(steps, size, width, rectified=True) for size in sizes]
        self._layers.append(Dense(steps, len(policy.offset), width, rectified=False))

    def _load(self) -> None:
        policy = self._policy
        network: Any = policy.network
        parts = (network.first, network.second, network.last)
        weights = [part.weight.flatten(1) for part in parts]
        biases = [part.bias.expand(len(self._clock), -1) for part in parts]
        if policy.time_input:
            timed = 2 if isinstance(network, Cnn) else 0
            biases[timed] = biases[timed] + network.clock(self._clock)
        weights[2], biases[2] = (
            policy.mixing.T @ weights[2],
            policy.offset + biases[2] @ policy.mixing,
        )
        for layer, weight, bias in zip(self._layers, weights, biases, strict=True):
            layer.load(weight, bias)
        self._mean, self._scale = policy.mean.numpy().ravel(), policy.scale.numpy().ravel()

    def __call__(self, step: int, observation: Batch) -> Batch:
        if step == 0:
            self._load()
        slot = step % len(self._inputs)
        x = self._inputs[slot]
        readings = np.asarray(observation).reshape(self._rollouts, -1).T
        layers.standardize(readings, self._mean, self._scale, x)
        for layer in self._layers:
            layer.forward(step, slot, x)
            x = layer.out[slot]
        wanted = x[: layer.rows, : self._rollouts].T
        return self._policy.bound(torch.from_numpy(wanted)) if self._policy.bounded else wanted

    def backward(self, slopes: Floats, sound: Bools) -> None:
        last, tapes = self._layers[-1], [self._inputs, *(layer.out for layer in self._layers)]
        if not sound.all():  # Their zero slopes would not cancel infinite activations.
            for values in tapes:
                values[:, :, np.flatnonzero(~sound)] = 0
        slopes = slopes.transpose(0, 2, 1)
        if self._policy.bounded:
            wanted = torch.tensor(last.out[:, : last.rows, : self._rollouts], requires_grad=True)
            controls = self._policy.bound(wanted.transpose(1, 2)).transpose(1, 2)
            slopes = torch.autograd.grad(controls, wanted, torch.tensor(slopes).float())[0].numpy()
        top = np.zeros_like(last.out)
        top[:, : last.rows, : self._rollouts] = slopes / (np.abs(slopes).max() or 1.0)

        def through_layers(steps: slice) -> list[tuple[Floats, Floats]]:
            found, passed = [], top[steps]
            for index, layer in reversed(list(enumerate(self._layers))):
                by_weight, by_bias, passed = layer.backward(
                    steps, tapes[index][steps], passed, index > 0
                )
                found.append((by_weight, by_bias))
            return found[::-1]

        size = math.ceil(_COLUMNS_AT_ONCE / top.shape[2])
        groups = [slice(first, first + size) for first in range(0, len(top), size)]
        results = _map_on_threads(through_layers, groups)
        tensors, gradients = [], []
        for layer, found in zip(self._layers, zip(*results, strict=True), strict=True):
            by_weight, by_bias = zip(*found, strict=True)
            tensors += layer.tensors
            gradients += [np.sum(by_weight, axis=0), np.concatenate(by_bias)]
        scale = float(np.abs(slopes).max())
        torch.autograd.backward(tensors, [scale * torch.from_numpy(part) for part in gradients])


def _map_on_threads(task: Any, items: list[slice]) -> list[Any]:
    """The results come in order, so that their sum does not depend on the number of threads."""
    size = math.ceil(len(items) / torch.get_num_threads())
    own, *others = (items[first : first + size] for first in range(0, len(items), size))
    running = [thread_pool(os.getpid()).submit(list, map(task, share)) for share in others]
    return [*map(task, own), *(result for future in running for result in future.result())]

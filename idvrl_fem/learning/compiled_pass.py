"""The built-in FNN and CNN on our own kernels, for the CPU.

For networks this small, torch spends most of its time outside the arithmetic. The parameters stay
in torch: each pass reads them at its first step, and `backward` hands their gradients back.
"""

import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from idvrl_fem.arrays import Batch, Bools, Floats, Ints
from idvrl_fem.compute import layers
from idvrl_fem.compute.host import Host, thread_pool
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.learning.networks import Cnn, Fnn
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.protocol import Simulator

_COLUMNS_AT_ONCE = 1024
_HOST = Host(np.float32)


def _tape(steps: int, rows: int, width: int) -> Floats:
    return np.asarray(_HOST.zeros(steps * rows, width).reshape(steps, rows, width))


class _Layer:
    """`out` holds each step's outputs. Its spare last rows stay zero, and serve as padding."""

    def __init__(self, steps: int, rows: int, width: int) -> None:
        self.rows, self.out = rows, _tape(steps, rows + 4 - rows % 4, width)

    def load(self, weights: Tensor, biases: Tensor) -> None:
        """`biases` has one row for each step, since it carries the clock."""
        self.tensors = (weights, biases)
        spare = -len(weights) % 4 if isinstance(self, _Dense) else 0
        self.weights = np.zeros((len(weights) + spare, weights.shape[1]), np.float32)
        self.biases = np.zeros((len(biases), len(self.weights)), np.float32)
        self.weights[: len(weights)] = weights.detach().numpy()
        self.biases[:, : len(weights)] = biases.detach().numpy()

    def forward(self, step: int, slot: int, x: Floats) -> None:
        raise NotImplementedError

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> tuple[Any, ...]:
        """The slopes by weights, by biases and by inputs, from those by outputs."""
        raise NotImplementedError


class _Dense(_Layer):
    def __init__(self, steps: int, rows: int, width: int, rectified: bool) -> None:
        super().__init__(steps, rows, width)
        self._floor = 0.0 if rectified else -math.inf

    def forward(self, step: int, slot: int, x: Floats) -> None:
        layers.dense(self.weights, self.biases[step], x, self._floor, self.out[slot])

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> tuple[Any, ...]:
        inputs, width = self.weights.shape[1], x.shape[2]
        if self._floor == 0:
            layers.through_relu(self.out[steps].reshape(-1, width), slopes.reshape(-1, width))
        own = slopes[:, : self.rows]
        by_weight = (own @ x[:, :inputs].transpose(0, 2, 1)).sum(axis=0)
        by_input = None
        if to_input:
            by_input = np.zeros_like(x)
            transposed = np.ascontiguousarray(self.weights[: self.rows].T)
            no_bias = np.zeros(inputs, np.float32)
            for step_slopes, out in zip(slopes, by_input, strict=True):
                layers.dense(transposed, no_bias, step_slopes, -math.inf, out)
        return by_weight, own @ np.ones(width, np.float32), by_input


class _Convolution(_Layer):
    """With ReLU and pooling. `image` holds the input's row for each (channel, x, y)."""

    def __init__(self, steps: int, width: int, image: Ints, layer: nn.Conv2d) -> None:
        stride = layer.stride[0]
        patches = np.lib.stride_tricks.sliding_window_view(image, layer.kernel_size, axis=(1, 2))
        patches = patches[:, ::stride, ::stride].transpose(1, 2, 0, 3, 4)
        across, down = patches.shape[0] // 2, patches.shape[1] // 2
        windows = patches[: 2 * across, : 2 * down].reshape(across, 2, down, 2, -1)
        self._taps = windows.transpose(0, 2, 1, 3, 4).reshape(across * down, 4, -1).astype("u4")
        super().__init__(steps, layer.out_channels * across * down, width)
        self.image = np.arange(self.rows).reshape(-1, across, down)
        self._winners = _tape(steps, self.rows, width)

    def forward(self, step: int, slot: int, x: Floats) -> None:
        out, winners = self.out[slot], self._winners[slot]
        layers.convolve(self._taps, self.weights, self.biases[step], x, out, winners)

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> tuple[Any, ...]:
        by_weight = _HOST.zeros(self.weights.size, LANES)
        by_input = np.zeros_like(x if to_input else x[:, :0])
        for parts in zip(x, self._winners[steps], slopes, by_input, strict=True):
            layers.convolve_backward(self._taps, self.weights, *parts[:3], by_weight, parts[3])
        layers.through_relu(self.out[steps].reshape(-1, x.shape[2]), slopes.reshape(-1, x.shape[2]))
        by_bias = slopes[:, : self.rows].reshape(len(x), len(self.weights), -1).sum(axis=2)
        return by_weight.sum(axis=1).reshape(self.weights.shape), by_bias, by_input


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
        self._inputs = _tape(steps, math.prod(shape), width)
        self._layers: list[_Layer]
        if isinstance(network, Cnn):
            first = _Convolution(steps, width, np.arange(math.prod(shape)).reshape(shape), network.first)
            image = np.pad(first.image, ((0, 0), (0, 1), (0, 1)), constant_values=first.rows)
            self._layers = [first, _Convolution(steps, width, image, network.second)]
        else:
            assert isinstance(network, Fnn)
            sizes = (network.first.out_features, network.second.out_features)
            self._layers = [_Dense(steps, size, width, rectified=True) for size in sizes]
        self._layers.append(_Dense(steps, len(policy.offset), width, rectified=False))

    def _load(self) -> None:
        policy = self._policy
        network: Any = policy.network
        parts = (network.first, network.second, network.last)
        weights = [part.weight.flatten(1) for part in parts]
        biases = [part.bias.expand(len(self._clock), -1) for part in parts]
        if policy.time_input:
            timed = 2 if isinstance(network, Cnn) else 0
            biases[timed] = biases[timed] + network.clock(self._clock)
        weights[2], biases[2] = policy.mixing.T @ weights[2], policy.offset + biases[2] @ policy.mixing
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
            for tape in tapes:
                tape[:, :, np.flatnonzero(~sound)] = 0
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
                by_weight, by_bias, passed = layer.backward(steps, tapes[index][steps], passed, index > 0)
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

"""The built-in FNN and CNN on our own kernels, for the CPU.

For networks this small, torch spends most of its time outside the arithmetic. The parameters stay
in torch: each pass reads them at its first step, and `backward` hands their gradients back.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from idvrl_fem.compute.convolution_layers import cnn_backward, cnn_forward
from idvrl_fem.compute.dense_layers import fnn_backward, fnn_forward
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.policy.networks import Cnn
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.runtime.arrays import Bools, Floats, Ints
from idvrl_fem.runtime.threads import allowed_threads

_COLUMNS_AT_ONCE = 512
# The steps are cut into a fixed number of parts, so that sums do not depend on the threads.
_PARTS = 8


def _taps(image: Ints, layer: nn.Conv2d) -> tuple[Ints, Ints]:
    """From the input's row for each (channel, x, y), the layer's taps and its output's rows."""
    patches = np.lib.stride_tricks.sliding_window_view(image, layer.kernel_size, axis=(1, 2))
    patches = patches[:, :: layer.stride[0], :: layer.stride[1]].transpose(1, 2, 0, 3, 4)
    across, down = patches.shape[0] // 2, patches.shape[1] // 2
    windows = patches[: 2 * across, : 2 * down].reshape(across, 2, down, 2, -1)
    taps = windows.transpose(0, 2, 1, 3, 4).reshape(across * down, 4, -1)
    pooled = np.arange(layer.out_channels * across * down).reshape(-1, across, down)
    return np.ascontiguousarray(taps, dtype=np.uint32), pooled


def filled_up(values: Tensor, axis: int) -> Floats:
    """Dense kernels take four outputs at a time."""
    spare = (0, 0) * (1 - axis) + (0, -values.shape[axis] % 4)
    return nn.functional.pad(values.detach(), spare).contiguous().numpy()


class CompiledNetwork:
    """A policy's network, with the scalings of its inputs and outputs."""

    def __init__(self, policy: Policy, simulator: Simulator, rollouts: int, keep: bool) -> None:
        self._policy, self._rollouts, self._width = policy, rollouts, padded(rollouts)
        self._host = Host(np.float32, allowed_threads())
        self._clock = policy.clock(simulator.time_step * torch.arange(simulator.steps))
        steps, shape = simulator.steps if keep else 1, policy.input_scaling()[0].shape
        network: Any = policy.network
        self._is_cnn = isinstance(network, Cnn)
        self._forward, self._backward = fnn_forward, fnn_backward
        if self._is_cnn:
            first, image = _taps(np.arange(math.prod(shape)).reshape(shape), network.first)
            # The spare row of zeros pads the image.
            bordered = np.pad(image, ((0, 0), (0, 1), (0, 1)), constant_values=image.size)
            second, features = _taps(bordered, network.second)
            hidden = [image.size, features.size]
            layout = (first, second), tuple(self._tape(steps, rows) for rows in hidden)
            self._forward, self._backward = (
                partial(cnn_forward, *layout),
                partial(cnn_backward, *layout),
            )
        else:
            hidden = [network.first.out_features, network.second.out_features]
        self._rows = [*hidden, len(policy.offset)]
        self._tapes = tuple(self._tape(steps, rows) for rows in (math.prod(shape), *self._rows))
        if keep:
            at_once = 1 if self._is_cnn else math.ceil(_COLUMNS_AT_ONCE / self._width)
            self._top = self._tape(steps, self._rows[2])
            self._rooms = [
                tuple(self._tape(at_once, rows) for rows in hidden) for _ in range(_PARTS)
            ]

    def _tape(self, steps: int, rows: int) -> Floats:
        rows += 4 - rows % 4
        return np.asarray(self._host.zeros(steps * rows, self._width).reshape(steps, rows, -1))

    def load(self) -> None:
        """The clock goes into the biases, and the scaling of the outputs into the last layer."""
        policy = self._policy
        network: Any = policy.network
        layers = (network.first, network.second, network.last)
        weights = [layer.weight.flatten(1) for layer in layers]
        biases = [layer.bias.expand(len(self._clock), -1) for layer in layers]
        if policy.time_input:
            timed = 2 if self._is_cnn else 0
            biases[timed] = biases[timed] + network.clock(self._clock)
        weights[2], biases[2] = policy.mixing.T @ weights[2], biases[2] @ policy.mixing
        self._tensors = weights, biases
        self._weights = (
            *(part.detach().numpy() for part in weights[:2]),
            filled_up(weights[2], 0),
        )
        self._arrays = (
            *(part.numpy().ravel() for part in policy.input_scaling()),
            *(self._weights, tuple(filled_up(part, 1) for part in biases), self._tapes),
        )

    def __call__(self, step: int, inputs: Floats) -> Floats:
        """Inputs and outputs have one column for each rollout."""
        self._forward(inputs, *self._arrays, step)
        return np.asarray(self._tapes[3][step % len(self._tapes[3]), : self._rows[2]])

    def backward(self, slopes: Floats, sound: Bools) -> None:
        # Zero slopes would not cancel infinite activations.
        for tape in self._tapes:
            tape[len(slopes) :], tape[:, :, np.flatnonzero(~sound)] = 0, 0
        self._top[len(slopes) :] = 0
        self._top[: len(slopes), : self._rows[2], : self._rollouts] = slopes.transpose(0, 2, 1)

        (weights, biases), steps = self._tensors, len(self._top)
        in_lanes = [self._is_cnn, self._is_cnn, False]
        shapes = [
            (part.numel(), LANES) if lanes else (part.shape[0] + 1, part.shape[1] + 1)
            for part, lanes in zip(weights, in_lanes, strict=True)
        ]
        by_weight = [
            self._host.zeros(_PARTS * rows, size).reshape(_PARTS, rows, size)
            for rows, size in shapes
        ]
        by_bias = tuple(np.empty((steps, rows), np.float32) for rows in self._rows)

        def run_parts(first: int, last: int) -> None:
            for part in range(first, last):
                own = (self._rooms[part], tuple(slopes[part] for slopes in by_weight), by_bias)
                span = (steps * part // _PARTS, steps * (part + 1) // _PARTS)
                self._backward(self._weights, self._tapes, self._top, *own, *span)

        self._host.share(run_parts, _PARTS, 1)
        gradients = [
            parts.sum(axis=0).sum(axis=1).reshape(weight.shape)
            if lanes
            else parts.sum(axis=0)[:-1, :-1]
            for parts, weight, lanes in zip(by_weight, weights, in_lanes, strict=True)
        ]
        gradients += [
            part.reshape(*bias.shape, -1).sum(axis=2)
            for part, bias in zip(by_bias, biases, strict=True)
        ]
        # Given the gradients as they are, torch would first spend a second importing SymPy.
        each = zip([*weights, *biases], map(torch.from_numpy, gradients), strict=True)
        torch.stack([(tensor * slope).sum() for tensor, slope in each]).sum().backward()

"""Layers of the built-in networks on our own kernels, with a tape of each step's outputs."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from idvrl_fem.arrays import Floats, Ints
from idvrl_fem.compute import layers
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.lanes import LANES

_HOST = Host(np.float32)


def tape(steps: int, rows: int, width: int) -> Floats:
    """One to four spare rows stay zero. They fill the kernels' blocks, and pad images."""
    rows += 4 - rows % 4
    return np.asarray(_HOST.zeros(steps * rows, width).reshape(steps, rows, width))


class Slopes(NamedTuple):
    by_weight: Floats
    by_bias: Floats
    by_input: Floats


class Layer:
    def __init__(self, steps: int, rows: int, width: int) -> None:
        self.rows, self.out = rows, tape(steps, rows, width)

    def load(self, weights: Tensor, biases: Tensor) -> None:
        """`biases` has one row for each step, since it carries the clock."""
        self.tensors = (weights, biases)
        spare = -len(weights) % 4 if isinstance(self, Dense) else 0
        self.weights = np.zeros((len(weights) + spare, weights.shape[1]), np.float32)
        self.biases = np.zeros((len(biases), len(self.weights)), np.float32)
        self.weights[: len(weights)] = weights.detach().numpy()
        self.biases[:, : len(weights)] = biases.detach().numpy()

    def forward(self, step: int, slot: int, x: Floats) -> None:
        raise NotImplementedError

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> Slopes:
        """`slopes` are those by the outputs, already zero where a ReLU cut off."""
        raise NotImplementedError


class Dense(Layer):
    def __init__(self, steps: int, rows: int, width: int, rectified: bool) -> None:
        super().__init__(steps, rows, width)
        self._floor = 0.0 if rectified else -math.inf

    def forward(self, step: int, slot: int, x: Floats) -> None:
        layers.dense(self.weights, self.biases[step], x, self._floor, self.out[slot])

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> Slopes:
        inputs = self.weights.shape[1]
        by_weight = np.empty((len(self.weights), inputs + inputs % 2), np.float32)
        layers.row_products(slopes, x, by_weight)
        by_input = tape(len(x) if to_input else 0, inputs, x.shape[2])
        if to_input:
            layers.dense_backward(np.ascontiguousarray(self.weights.T), slopes, x, by_input)
        by_bias = slopes[:, : self.rows] @ np.ones(x.shape[2], np.float32)
        return Slopes(by_weight[: self.rows, :inputs], by_bias, by_input)


class Convolution(Layer):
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
        self._winners = tape(steps, self.rows, width)

    def forward(self, step: int, slot: int, x: Floats) -> None:
        out, winners = self.out[slot], self._winners[slot]
        layers.convolve(self._taps, self.weights, self.biases[step], x, out, winners)

    def backward(self, steps: slice, x: Floats, slopes: Floats, to_input: bool) -> Slopes:
        by_weight = _HOST.zeros(self.weights.size, LANES)
        by_input = np.zeros_like(x if to_input else x[:, :0])
        for parts in zip(x, self._winners[steps], slopes, by_input, strict=True):
            layers.convolve_backward(self._taps, self.weights, *parts[:3], by_weight, parts[3])
        if to_input:
            by_input *= x > 0
        by_bias = slopes[:, : self.rows].reshape(len(x), len(self.weights), -1).sum(axis=2)
        return Slopes(by_weight.sum(axis=1).reshape(self.weights.shape), by_bias, by_input)

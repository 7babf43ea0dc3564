"""Kernels for the built-in networks, on float32 batches with one column for each rollout.

`taps[p, c, k]` is the input row that weight k meets in corner c of the 2 × 2 pooling window p.
"""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import (
    LANES,
    add_product,
    filled,
    load,
    store,
    where_equal,
    where_greater,
)

_f = np.float32


@compiled
def standardize(values: Any, mean: Any, scale: Any, out: Any) -> None:
    """Also the transposition from any layout, and the cast from any precision."""
    for row in range(len(mean)):
        source, target = values[row], out[row]
        for column in range(len(source)):
            target[column] = (source[column] - mean[row]) * scale[row]


@compiled
def dense(weights: Any, biases: Any, x: Any, floor: float, out: Any) -> None:
    """out = max(weights @ x + biases, floor), four rows at a time. The rows are a multiple of 4."""
    least = filled(_f(floor))
    for column in range(0, out.shape[1], LANES):
        for row in range(0, len(weights), 4):
            a, b = filled(biases[row]), filled(biases[row + 1])
            c, d = filled(biases[row + 2]), filled(biases[row + 3])
            for k in range(weights.shape[1]):
                inputs = load(x, k, column)
                a = add_product(a, filled(weights[row, k]), inputs)
                b = add_product(b, filled(weights[row + 1, k]), inputs)
                c = add_product(c, filled(weights[row + 2, k]), inputs)
                d = add_product(d, filled(weights[row + 3, k]), inputs)
            store(out, row, column, where_greater(least, a, least, a))
            store(out, row + 1, column, where_greater(least, b, least, b))
            store(out, row + 2, column, where_greater(least, c, least, c))
            store(out, row + 3, column, where_greater(least, d, least, d))


@compiled
def through_relu(outputs: Any, slopes: Any) -> None:
    """Zero the slopes where the output was cut off. Both are 2D."""
    zero = filled(_f(0))
    for row in range(len(slopes)):
        for column in range(0, slopes.shape[1], LANES):
            slope = load(slopes, row, column)
            store(slopes, row, column, where_greater(load(outputs, row, column), zero, slope, zero))


@njit(inline="always")
def _contest(best: Any, winner: Any, value: Any, corner: int) -> Any:
    winner = where_greater(value, best, filled(_f(corner)), winner)
    return where_greater(value, best, value, best), winner


@compiled
def convolve(taps: Any, weights: Any, biases: Any, x: Any, out: Any, winners: Any) -> None:
    """Convolution, ReLU and max-pooling. `winners` gets the corner that won, or −1 if none did."""
    for column in range(0, out.shape[1], LANES):
        for p in range(len(taps)):
            for channel in range(len(weights)):
                a = b = c = d = filled(biases[channel])
                for k in range(weights.shape[1]):
                    weight = filled(weights[channel, k])
                    a = add_product(a, weight, load(x, taps[p, 0, k], column))
                    b = add_product(b, weight, load(x, taps[p, 1, k], column))
                    c = add_product(c, weight, load(x, taps[p, 2, k], column))
                    d = add_product(d, weight, load(x, taps[p, 3, k], column))
                best, winner = _contest(filled(_f(0)), filled(_f(-1)), a, 0)
                best, winner = _contest(best, winner, b, 1)
                best, winner = _contest(best, winner, c, 2)
                best, winner = _contest(best, winner, d, 3)
                store(out, channel * len(taps) + p, column, best)
                store(winners, channel * len(taps) + p, column, winner)


@compiled
def convolve_backward(
    taps: Any, weights: Any, x: Any, winners: Any, slopes: Any, by_weight: Any, by_input: Any
) -> None:
    """Add to the slopes by weight, still one for each lane, and by input unless that is empty."""
    zero, size = filled(_f(0)), weights.shape[1]
    for column in range(0, slopes.shape[1], LANES):
        for p in range(len(taps)):
            for channel in range(len(weights)):
                row = channel * len(taps) + p
                slope, winner = load(slopes, row, column), load(winners, row, column)
                a = where_equal(winner, filled(_f(0)), slope, zero)
                b = where_equal(winner, filled(_f(1)), slope, zero)
                c = where_equal(winner, filled(_f(2)), slope, zero)
                d = where_equal(winner, filled(_f(3)), slope, zero)
                for k in range(size):
                    total = load(by_weight, channel * size + k, 0)
                    total = add_product(total, a, load(x, taps[p, 0, k], column))
                    total = add_product(total, b, load(x, taps[p, 1, k], column))
                    total = add_product(total, c, load(x, taps[p, 2, k], column))
                    total = add_product(total, d, load(x, taps[p, 3, k], column))
                    store(by_weight, channel * size + k, 0, total)
                if len(by_input):
                    for corner in range(4):
                        passed = where_equal(winner, filled(_f(corner)), slope, zero)
                        for k in range(size):
                            source, weight = taps[p, corner, k], filled(weights[channel, k])
                            total = add_product(load(by_input, source, column), weight, passed)
                            store(by_input, source, column, total)

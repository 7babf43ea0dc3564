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
    summed,
    where_equal,
    where_greater,
)

_f = np.float32


@njit(inline="always")
def _add_both(first: Any, second: Any, factor: Any, x: Any, y: Any) -> Any:
    return add_product(first, factor, x), add_product(second, factor, y)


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
def row_products(first: Any, second: Any, out: Any) -> None:
    """out = Σ first[s] @ second[s]ᵀ over the steps s, in blocks of 4 × 2."""
    for row in range(0, out.shape[0], 4):
        for k in range(0, out.shape[1], 2):
            a = b = c = d = e = f = g = h = filled(_f(0))
            for step in range(len(first)):
                left, right = first[step], second[step]
                for column in range(0, first.shape[2], LANES):
                    x, y = load(right, k, column), load(right, k + 1, column)
                    a, b = _add_both(a, b, load(left, row, column), x, y)
                    c, d = _add_both(c, d, load(left, row + 1, column), x, y)
                    e, f = _add_both(e, f, load(left, row + 2, column), x, y)
                    g, h = _add_both(g, h, load(left, row + 3, column), x, y)
            out[row, k], out[row, k + 1] = summed(a), summed(b)
            out[row + 1, k], out[row + 1, k + 1] = summed(c), summed(d)
            out[row + 2, k], out[row + 2, k + 1] = summed(e), summed(f)
            out[row + 3, k], out[row + 3, k + 1] = summed(g), summed(h)


@compiled
def dense_backward(transposed: Any, slopes: Any, x: Any, out: Any) -> None:
    """The slopes by the inputs x, which a ReLU made, for a run of steps."""
    no_bias, zero = np.zeros(len(transposed), _f), filled(_f(0))
    for step in range(len(slopes)):
        inputs, passed = x[step], out[step]
        dense(transposed, no_bias, slopes[step], -np.inf, passed)
        for row in range(len(transposed)):
            for column in range(0, out.shape[2], LANES):
                slope = load(passed, row, column)
                store(
                    passed, row, column, where_greater(load(inputs, row, column), zero, slope, zero)
                )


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

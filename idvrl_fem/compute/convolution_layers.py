"""Kernels for the CNN, on the tapes of `dense_layers`.

`taps[p, c, k]` is the input row that weight k meets in corner c of the 2 × 2 pooling window p.
"""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.dense_layers import (
    add_weight_slopes,
    dense,
    dense_backward,
    standardize,
    sum_rows,
)
from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import (
    LANES,
    add_product,
    any_nonzero,
    filled,
    load,
    store,
    where_equal,
    where_greater,
)

_f = np.float32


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
    zero, (channels, size) = filled(_f(0)), weights.shape
    for column in range(0, slopes.shape[1], LANES):
        for p in range(len(taps)):
            for channel in range(channels):
                row = channel * len(taps) + p
                slope, winner = load(slopes, row, column), load(winners, row, column)
                if not any_nonzero(slope):
                    continue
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
                    for corner, passed in enumerate((a, b, c, d)):
                        for k in range(size):
                            source, weight = taps[p, corner, k], filled(weights[channel, k])
                            total = add_product(load(by_input, source, column), weight, passed)
                            store(by_input, source, column, total)
    for row in range(len(by_input)):  # The inputs came out of a ReLU.
        for column in range(0, slopes.shape[1], LANES):
            passed = where_greater(load(x, row, column), zero, load(by_input, row, column), zero)
            store(by_input, row, column, passed)


@compiled
def cnn_forward(
    taps: Any,
    winners: Any,
    readings: Any,
    mean: Any,
    scale: Any,
    weights: Any,
    biases: Any,
    tapes: Any,
    step: int,
) -> None:
    slot = step % len(tapes[0])
    standardize(readings, mean, scale, tapes[0][slot])
    for k in range(2):
        out = tapes[k + 1][slot]
        convolve(taps[k], weights[k], biases[k][step], tapes[k][slot], out, winners[k][slot])
    dense(weights[2], biases[2][step], tapes[2][slot], -np.inf, tapes[3][slot])


@compiled
def cnn_backward(
    taps: Any,
    winners: Any,
    weights: Any,
    tapes: Any,
    top: Any,
    room: Any,
    by_weight: Any,
    by_bias: Any,
    begin: int,
    end: int,
) -> None:
    """As `fnn_backward`. The filters' slopes keep their lanes, and their biases' their pixels."""
    transposed, nothing = weights[2].T.copy(), room[0][0, :0]
    for step in range(begin, end):
        now = slice(step, step + 1)
        add_weight_slopes(top[now], tapes[2][now], by_weight[2])
        sum_rows(top[now], by_bias[2][now])
        dense_backward(transposed, top[now], tapes[2][now], room[1][:1])
        room[0][0] = 0
        for k in (1, 0):
            slopes, passed = room[k][0], room[0][0] if k else nothing
            convolve_backward(
                taps[k], weights[k], tapes[k][step], winners[k][step], slopes, by_weight[k], passed
            )
            sum_rows(room[k][:1], by_bias[k][now])

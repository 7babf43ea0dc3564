"""Kernels for dense layers, on float32 batches with one column for each rollout.

A tape is shaped (steps, rows, columns), and has at least one spare row of zeros.
"""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import (
    LANES,
    add_product,
    any_nonzero,
    filled,
    load,
    store,
    summed,
    where_greater,
)

_f = np.float32


@njit(inline="always")
def _live_rows(x: Any, count: int, column: int, found: Any) -> int:
    """List the rows that are not zero in these lanes. Behind a ReLU, a third often are."""
    live = 0
    for row in range(count):
        found[live] = row
        live += any_nonzero(load(x, row, column))
    return live


@compiled
def standardize(values: Any, mean: Any, scale: Any, out: Any) -> None:
    """Fill the first columns of `out`, from `values` in any layout and precision."""
    for row in range(len(mean)):
        centre, factor = mean[row], scale[row]
        for column in range(values.shape[1]):
            out[row, column] = (values[row, column] - centre) * factor


@njit(inline="always")
def _four_rows(weights: Any, rows: Any, starts: Any, x: Any, column: int, inputs: Any) -> Any:
    a, b, c, d = starts
    for k in inputs:
        values = load(x, k, column)
        a = add_product(a, filled(weights[rows[0], k]), values)
        b = add_product(b, filled(weights[rows[1], k]), values)
        c = add_product(c, filled(weights[rows[2], k]), values)
        d = add_product(d, filled(weights[rows[3], k]), values)
    return a, b, c, d


@compiled
def dense(weights: Any, biases: Any, x: Any, floor: float, out: Any) -> None:
    """out = max(weights @ x + biases, floor). The rows of `weights` are a multiple of 4."""
    least, found = filled(_f(floor)), np.empty(weights.shape[1], np.uint32)
    for column in range(0, out.shape[1], LANES):
        inputs = found[: _live_rows(x, len(found), column, found)]
        for r in range(0, len(weights), 4):
            starts = (
                filled(biases[r]),
                filled(biases[r + 1]),
                filled(biases[r + 2]),
                filled(biases[r + 3]),
            )
            a, b, c, d = _four_rows(weights, (r, r + 1, r + 2, r + 3), starts, x, column, inputs)
            store(out, r, column, where_greater(least, a, least, a))
            store(out, r + 1, column, where_greater(least, b, least, b))
            store(out, r + 2, column, where_greater(least, c, least, c))
            store(out, r + 3, column, where_greater(least, d, least, d))


@compiled
def dense_backward(transposed: Any, slopes: Any, x: Any, out: Any) -> None:
    """The slopes by the inputs x, which a ReLU made, for a run of steps."""
    out[:] = 0
    zero, (count, outputs) = filled(_f(0)), transposed.shape
    rows, found = np.empty(count + 3, np.uint32), np.empty(outputs, np.uint32)
    for step in range(len(slopes)):
        inputs, given, passed = x[step], slopes[step], out[step]
        for column in range(0, out.shape[2], LANES):
            active = found[: _live_rows(given, outputs, column, found)]
            live = _live_rows(inputs, count, column, rows)
            rows[live : live + 3] = 0  # Fills the last block.
            for r in range(0, live, 4):
                four = rows[r], rows[r + 1], rows[r + 2], rows[r + 3]
                sums = _four_rows(transposed, four, (zero, zero, zero, zero), given, column, active)
                for k in range(4):
                    kept = where_greater(load(inputs, four[k], column), zero, sums[k], zero)
                    store(passed, four[k], column, kept)


@njit(inline="always")
def _rows_in_use(x: Any, count: int) -> Any:
    """The rows that are not zero throughout, and then the spare row up to a multiple of 4."""
    rows, live = np.full(count + 4, count, np.uint32), 0
    for row in range(count):
        used = False
        for step in range(len(x)):
            for column in range(0, x.shape[2], LANES):
                used = used or any_nonzero(load(x[step], row, column))
        if used:
            rows[live] = row
            live += 1
    return rows[: (live + 3) // 4 * 4]


@njit(inline="always")
def _add_both(first: Any, second: Any, factor: Any, x: Any, y: Any) -> Any:
    return add_product(first, factor, x), add_product(second, factor, y)


@compiled
def sum_rows(slopes: Any, out: Any) -> None:
    one = filled(_f(1))
    for step in range(len(slopes)):
        for row in range(out.shape[1]):
            total = filled(_f(0))
            for column in range(0, slopes.shape[2], LANES):
                total = add_product(total, one, load(slopes[step], row, column))
            out[step, row] = summed(total)


@compiled
def add_weight_slopes(slopes: Any, x: Any, out: Any) -> None:
    """Add Σ slopes[s] @ x[s]ᵀ over the steps s to `out`, whose last row and column are spare."""
    rows, others = _rows_in_use(slopes, out.shape[0] - 1), _rows_in_use(x, out.shape[1] - 1)
    for o in range(0, len(others), 2):
        p, q = others[o], others[o + 1]
        for r in range(0, len(rows), 4):
            a = b = c = d = e = f = g = h = filled(_f(0))
            for step in range(len(slopes)):
                left, right = slopes[step], x[step]
                for column in range(0, x.shape[2], LANES):
                    u, v = load(right, p, column), load(right, q, column)
                    a, b = _add_both(a, b, load(left, rows[r], column), u, v)
                    c, d = _add_both(c, d, load(left, rows[r + 1], column), u, v)
                    e, f = _add_both(e, f, load(left, rows[r + 2], column), u, v)
                    g, h = _add_both(g, h, load(left, rows[r + 3], column), u, v)
            for k, (first, second) in enumerate(((a, b), (c, d), (e, f), (g, h))):
                out[rows[r + k], p] += summed(first)
                out[rows[r + k], q] += summed(second)


@compiled
def fnn_forward(
    readings: Any, mean: Any, scale: Any, weights: Any, biases: Any, tapes: Any, step: int
) -> None:
    slot = step % len(tapes[0])
    standardize(readings, mean, scale, tapes[0][slot])
    for k in range(3):
        floor = 0.0 if k < 2 else -np.inf
        dense(weights[k], biases[k][step], tapes[k][slot], floor, tapes[k + 1][slot])


@compiled
def fnn_backward(
    weights: Any,
    tapes: Any,
    top: Any,
    room: Any,
    by_weight: Any,
    by_bias: Any,
    begin: int,
    end: int,
) -> None:
    """From the slopes `top` by the outputs. `room` holds the hidden layers' for a few steps."""
    transposed = weights[1].T.copy(), weights[2].T.copy()
    for first in range(begin, end, len(room[0])):
        last = min(first + len(room[0]), end)
        slopes = top[first:last]
        for k in (2, 1, 0):
            add_weight_slopes(slopes, tapes[k][first:last], by_weight[k])
            sum_rows(slopes, by_bias[k][first:last])
            if k:
                passed = room[k - 1][: last - first]
                dense_backward(transposed[k - 1], slopes, tapes[k][first:last], passed)
                slopes = passed

"""Triangular solves for many rollouts at once, on blocks of a factor's like rows."""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.blocks import ROWS, block_product, plus
from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import filled_like, load_strip, store
from idvrl_fem.runtime.arrays import Floats, Sparse

_OVERHEAD = 6  # What a block costs besides its columns, in columns.


@compiled
def _partition(starts: Any, indices: Any) -> tuple[Any, int]:
    """The first rows of the blocks that have the fewest columns in all, and that number."""
    size = len(starts) - 1
    costs, counts, seen = np.zeros(size + 1, np.int64), np.ones(size, np.int8), np.full(size, -1)
    for first in range(size - 1, -1, -1):
        columns = 0
        for row in range(first, min(first + ROWS, size)):
            columns -= seen[row] == first
            for column in indices[starts[row] : starts[row + 1]]:
                columns, seen[column] = columns + (seen[column] != first), first
            if row == first or columns + _OVERHEAD + costs[row + 1] <= costs[first]:
                costs[first], counts[first] = columns + _OVERHEAD + costs[row + 1], row + 1 - first
    firsts = [0]
    while firsts[-1] < size:
        firsts.append(firsts[-1] + counts[firsts[-1]])
    return np.array(firsts, np.uint32), costs[0] - _OVERHEAD * (len(firsts) - 1)


@compiled
def _fill(matrix: Any, scales: Any, firsts: Any, beside: Any, diagonal: Any) -> None:
    starts, indices, entries = matrix
    ends, columns, values = beside
    slots = np.full(len(scales), -1)
    for block in range(len(diagonal)):
        first, last = np.int64(firsts[block]), np.int64(firsts[block + 1])
        end = np.int64(ends[block])
        for row in range(first, last):
            diagonal[block, row - first, row - first] = scales[row]
            for k in range(starts[row], starts[row + 1]):
                column = indices[k]
                if column < last:
                    diagonal[block, row - first, column - first] = entries[k]
                    continue
                if slots[column] < ends[block]:
                    slots[column], columns[end], end = end, column, end + 1
                values[slots[column], row - first] = entries[k]
        ends[block + 1] = end


def upper_blocks(matrix: Sparse, scales: Floats, dtype: Any) -> tuple[Any, ...]:
    """Of a strict upper triangle: the first rows, what lies beside, and the diagonal blocks.

    Those have `scales` on their diagonals. A short one is filled up with the identity.
    """
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)
    firsts, count = _partition(*arrays)
    beside = np.zeros(len(firsts), "u4"), np.zeros(count, "u4"), np.zeros((count, ROWS), dtype)
    diagonal = np.tile(np.eye(ROWS, dtype=dtype), (len(firsts) - 1, 1, 1))
    _fill((*arrays, matrix.data), scales, firsts, beside, diagonal)
    return firsts, beside, diagonal


@njit(inline="always")
def _load_block(work: Any, at: int) -> Any:
    first, second = load_strip(work, at, 0), load_strip(work, at + 1, 0)
    return first, second, load_strip(work, at + 2, 0), load_strip(work, at + 3, 0)


@njit(inline="always")
def _store_block(work: Any, at: int, a: Any, b: Any, c: Any, d: Any) -> None:
    store(work, at, 0, a)
    store(work, at + 1, 0, b)
    store(work, at + 2, 0, c)
    store(work, at + 3, 0, d)


@njit(inline="always")
def _forward(transposed: Any, work: Any) -> None:
    """By columns, since it is those that are alike in the lower triangle."""
    firsts, beside, own = transposed
    starts, rows, entries = beside
    for block in range(len(own)):
        a, b, c, d = _load_block(work, firsts[block])
        b = plus(b, own[block, 0, 1], a)
        c = plus(plus(c, own[block, 0, 2], a), own[block, 1, 2], b)
        d = plus(plus(plus(d, own[block, 0, 3], a), own[block, 1, 3], b), own[block, 2, 3], c)
        _store_block(work, firsts[block], a, b, c, d)
        for k in range(starts[block], starts[block + 1]):
            total = plus(plus(load_strip(work, rows[k], 0), entries[k, 0], a), entries[k, 1], b)
            store(work, rows[k], 0, plus(plus(total, entries[k, 2], c), entries[k, 3], d))


@njit(inline="always")
def _backward(upper: Any, work: Any, zero: Any) -> None:
    firsts, beside, own = upper
    for block in range(len(own) - 1, -1, -1):
        a, b, c, d = block_product(beside, block, work, zero)
        given = _load_block(work, firsts[block])
        a, b = plus(a, own[block, 0, 0], given[0]), plus(b, own[block, 1, 1], given[1])
        c, d = plus(c, own[block, 2, 2], given[2]), plus(d, own[block, 3, 3], given[3])
        c = plus(c, own[block, 2, 3], d)
        b = plus(plus(b, own[block, 1, 3], d), own[block, 1, 2], c)
        a = plus(plus(plus(a, own[block, 0, 3], d), own[block, 0, 2], c), own[block, 0, 1], b)
        _store_block(work, firsts[block], a, b, c, d)


@compiled
def substitute(
    lower: Any,
    upper: Any,
    scales: Any,
    orders: Any,
    right: Any,
    out: Any,
    work: Any,
    begin: int,
    end: int,
) -> None:
    """With `Factors`, for the columns from `begin` to `end`. `work` is a strip, with spare rows."""
    zero = filled_like(load_strip(work, 0, 0), work.dtype.type(0))
    for column in range(begin, end, work.shape[1]):
        for row in range(len(scales)):
            store(work, row, 0, plus(zero, scales[row], load_strip(right, orders[0, row], column)))
        _store_block(work, len(scales), zero, zero, zero, zero)
        _forward(lower, work)
        _backward(upper, work, zero)
        for row in range(len(scales)):
            store(out, orders[1, row], column, load_strip(work, row, 0))

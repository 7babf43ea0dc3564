"""Sparse products for many rollouts at once.

Each kernel works on the columns from `begin` to `end`, which are multiples of `LANES`. Matrices
come as the three arrays of the CSR form, with unsigned indices, which need no check for sign.
"""

from collections.abc import Callable
from typing import Any

from numba import config, njit

from idvrl_fem.compute.lanes import (
    LANES,
    STRIP_BYTES,
    add_product,
    filled,
    filled_like,
    load,
    load_doubled,
    load_strip,
    store,
)
from idvrl_fem.runtime.caches import spare_cache


def compiled(function: Callable[..., Any]) -> Any:
    cached = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    try:
        return cached(function)
    except RuntimeError:  # numba can write neither beside the package nor in the user's home.
        config.CACHE_DIR = str(spare_cache() / "numba")
        return cached(function)


@njit(inline="always")
def _add_row(total: Any, matrix: Any, row: int, x: Any, column: int) -> Any:
    starts, indices, entries = matrix
    for k in range(starts[row], starts[row + 1]):
        total = add_product(total, filled(entries[k]), load(x, indices[k], column))
    return total


@compiled
def multiply(
    starts: Any,
    indices: Any,
    entries: Any,
    offset: Any,
    x: Any,
    out: Any,
    add: bool,
    begin: int,
    end: int,
) -> None:
    """This one also takes half of `LANES` columns."""
    one, whole = filled(entries.dtype.type(1)), end - (end - begin) % LANES
    for column in range(begin, whole, LANES):
        for row in range(len(offset)):
            total = filled(offset[row])
            if add:
                total = add_product(total, one, load(out, row, column))
            store(out, row, column, _add_row(total, (starts, indices, entries), row, x, column))
    for column in range(whole, end, STRIP_BYTES // entries.itemsize):
        for row in range(len(offset)):
            own = load_strip(out, row, column)
            strip = filled_like(own, offset[row])
            if add:
                strip = add_product(strip, filled_like(own, entries.dtype.type(1)), own)
            for k in range(starts[row], starts[row + 1]):
                strip = add_product(
                    strip, filled_like(own, entries[k]), load_strip(x, indices[k], column)
                )
            store(out, row, column, strip)


@compiled
def column_dots(first: Any, second: Any, out: Any) -> None:
    for column in range(0, first.shape[1], LANES):
        total = filled(out.dtype.type(0))
        for row in range(len(first)):
            total = add_product(total, load(first, row, column), load(second, row, column))
        store(out, 0, column, total)


@compiled
def add_to_pairs(halves: Any, out: Any, signs: Any) -> None:
    """`signs` is one row of `LANES` factors."""
    factors = load(signs, 0, 0)
    for row in range(len(out)):
        for column in range(0, out.shape[1], LANES):
            doubled = load_doubled(halves, row, column // 2)
            store(out, row, column, add_product(load(out, row, column), factors, doubled))


@compiled
def add_scaled(out: Any, factors: Any, values: Any) -> None:
    """`factors` is a row, with one for each column."""
    for row in range(len(out)):
        for column in range(0, out.shape[1], LANES):
            total, factor = load(out, row, column), load(factors, 0, column)
            store(out, row, column, add_product(total, factor, load(values, row, column)))

"""Polynomials of the state at many points: read, multiplied and summed up within the cache."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Operator
from idvrl_fem.compute.blocks import ROWS, block_product, in_blocks
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import add_product, filled_like, load_strip, store
from idvrl_fem.runtime.arrays import Batch, Floats, Ints, Sparse

# The coefficient of each product of readings, which are given by their numbers.
Monomials = Mapping[tuple[int, ...], float]
_CHUNK = 24  # Points, in whole cells for the usual rules.


@compiled
def _add_products(
    reading: Any, plan: Any, testing: Any, x: Any, out: Any, work: Any, begin: int, end: int
) -> None:
    """A step of the `plan` sets a row of `at` to another plus a product, throughout a chunk."""
    (reads, places), (steps, coefficients), (sums, firsts, rows) = reading, plan, testing
    state, at = work
    zero = filled_like(load_strip(at, 0, 0), at.dtype.type(0))
    one, blocks = filled_like(zero, at.dtype.type(1)), len(places) // ROWS
    for column in range(begin, end, at.shape[1]):
        for row in range(len(x)):
            store(state, row, 0, load_strip(x, row, column))
        for chunk in range(len(firsts) - 1):
            for block in range(blocks):
                found = block_product(reads, chunk * blocks + block, state, zero)
                store(at, places[ROWS * block], 0, found[0])
                store(at, places[ROWS * block + 1], 0, found[1])
                store(at, places[ROWS * block + 2], 0, found[2])
                store(at, places[ROWS * block + 3], 0, found[3])
            for k in range(len(steps)):
                into, before, left, right = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3]
                factor = filled_like(zero, coefficients[k])
                for point in range(np.uint32(_CHUNK)):
                    scaled = add_product(zero, factor, load_strip(at, left + point, 0))
                    total = load_strip(at, before + point, 0)
                    store(
                        at,
                        into + point,
                        0,
                        add_product(total, scaled, load_strip(at, right + point, 0)),
                    )
            for block in range(firsts[chunk], firsts[chunk + 1]):
                found, own = block_product(sums, block, at, zero), rows[block]
                store(
                    out, own[0], column, add_product(load_strip(out, own[0], column), one, found[0])
                )
                store(
                    out, own[1], column, add_product(load_strip(out, own[1], column), one, found[1])
                )
                store(
                    out, own[2], column, add_product(load_strip(out, own[2], column), one, found[2])
                )
                store(
                    out, own[3], column, add_product(load_strip(out, own[3], column), one, found[3])
                )


def _reads(readings: Sequence[tuple[Sparse, Floats]], chunks: int) -> tuple[Sparse, Ints]:
    """The rows of each chunk, with those that share their columns together, and their places."""
    points, count = len(readings[0][1]), len(readings)
    # The state gains a last row of ones, which brings in the offsets.
    stacked = sparse.vstack(
        [sparse.hstack([it, offset[:, None]]) for it, offset in readings], format="csr"
    )
    stacked.resize((stacked.shape[0] + 1, stacked.shape[1]))
    symbols, inside = np.divmod(np.arange(count * _CHUNK), _CHUNK)
    columns = [it.indices for it, _ in readings]
    fields = np.array(
        [
            next(
                k for k, it in enumerate([*columns, own]) if it is own or np.isin(own[:1], it).any()
            )
            for own in columns
        ]
    )
    places = np.lexsort((inside, fields[symbols]))
    numbers = _CHUNK * np.arange(chunks)[:, None] + inside[places]
    return stacked[
        np.where(numbers < points, symbols[places] * points + numbers, -1).ravel()
    ], places


def _plan(polynomials: Sequence[Monomials], count: int) -> tuple[Ints, Floats]:
    """After the readings come the rows for the results, for zeros, for ones and for a product."""
    zeros, ones, spare = count + len(polynomials) + np.arange(3)
    steps: list[tuple[Any, ...]] = []
    for result, monomials in enumerate(polynomials, start=count):
        for k, (factors, coefficient) in enumerate(monomials.items()):
            left, *middle, right = (*factors, ones, ones)[: max(2, len(factors))]
            for factor in middle:
                steps.append((spare, zeros, left, factor, 1.0))
                left = spare
            steps.append((result, result if k else zeros, left, right, coefficient))
    table = np.array(steps)
    return (_CHUNK * table[:, :4]).astype(np.uint32), table[:, 4]


def _sums(matrices: Sequence[Sparse], first: int, chunks: int) -> tuple[Sparse, Ints, Ints]:
    """A row for each result that a chunk adds to, each chunk's first block, and the results."""
    (size, points), entries = matrices[0].shape, sparse.hstack(matrices, format="csr").tocoo()
    tests, (chunk, inside) = entries.col // points, np.divmod(entries.col % points, _CHUNK)
    columns = (first + tests) * _CHUNK + inside
    pairs, numbers = np.unique(chunk.astype(np.int64) * size + entries.row, return_inverse=True)
    centres = np.bincount(numbers, columns) / np.bincount(numbers)
    order, counts = (
        np.lexsort((centres, pairs // size)),
        np.bincount(pairs // size, minlength=chunks),
    )
    firsts, slots = np.cumsum([0, *-(-counts // ROWS)]), np.empty_like(order)
    slots[order] = np.arange(len(order)) + np.repeat(
        ROWS * firsts[:-1] - (np.cumsum(counts) - counts), counts
    )
    rows = np.zeros(ROWS * firsts[-1], np.uint32)
    rows[slots] = pairs % size
    shape = len(rows), (first + len(matrices)) * _CHUNK
    return (
        sparse.csr_array((entries.data, (slots[numbers], columns)), shape),
        firsts,
        rows.reshape(-1, ROWS),
    )


def polynomial_operator(
    host: Host, readings: Sequence[tuple[Sparse, Floats]], sums: Sequence[tuple[Sparse, Monomials]]
) -> Operator:
    """It always adds. Each of `sums` takes a polynomial's values at the points to the result."""
    count, chunks = len(readings), -(-len(readings[0][1]) // _CHUNK)
    reads, places = _reads(readings, chunks)
    steps, coefficients = _plan([monomials for _, monomials in sums], count)
    matrix, *where = _sums([it for it, _ in sums], count, chunks)
    arrays = (
        (in_blocks(reads, host.dtype), places.astype(np.uint32)),
        (steps, host.constant(coefficients)),
        (in_blocks(matrix, host.dtype), *where),
    )

    @cache
    def work(begin: int) -> tuple[Batch, Batch]:
        state, at = (
            host.zeros(it, host.strip) for it in (reads.shape[1], (count + len(sums) + 3) * _CHUNK)
        )
        state[-1], at[-2 * _CHUNK : -_CHUNK] = 1, 1
        return state, at

    def apply(x: Batch, out: Batch, add: bool = True) -> None:
        def task(begin: int, end: int) -> None:
            _add_products(*arrays, x, out, work(begin), begin, end)

        host.share(task, out.shape[1], host.strip, 3 * reads.nnz * out.shape[1])

    return apply

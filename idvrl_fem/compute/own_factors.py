"""An LU factor for each rollout. They share their pattern and pivots, so they vectorise."""

from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.host import Host
from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import LANES, add_product, filled, load, store
from idvrl_fem.runtime.arrays import Batch, Ints, Sparse
from idvrl_fem.runtime.limits import check_memory


@compiled
def _eliminate(layout: Any, values: Any, work: Any, begin: int, end: int) -> None:
    """In place, row by row. It leaves −L, the inverted pivots, and −U."""
    starts, indices, pivots = layout
    zero, minus = filled(0.0), filled(-1.0)
    for column in range(begin, end, LANES):
        for row in range(len(pivots)):
            for k in range(starts[row], starts[row + 1]):
                store(work, indices[k], 0, load(values, k, column))
            for k in range(starts[row], pivots[row]):
                above = indices[k]
                share = add_product(zero, load(work, above, 0), load(values, pivots[above], column))
                store(values, k, column, add_product(zero, minus, share))
                for j in range(pivots[above] + np.uint32(1), starts[above + np.uint32(1)]):
                    entry = load(work, indices[j], 0)
                    store(work, indices[j], 0, add_product(entry, share, load(values, j, column)))
            for lane in range(LANES):
                values[pivots[row], column + lane] = 1 / work[row, lane]
            for k in range(pivots[row] + np.uint32(1), starts[row + 1]):
                store(values, k, column, add_product(zero, minus, load(work, indices[k], 0)))


@compiled
def _substitute(
    layout: Any, orders: Any, values: Any, right: Any, out: Any, work: Any, begin: int, end: int
) -> None:
    starts, indices, pivots = layout
    for column in range(begin, end, LANES):
        for row in range(len(pivots)):
            total = load(right, orders[0, row], column)
            for k in range(starts[row], pivots[row]):
                total = add_product(total, load(values, k, column), load(work, indices[k], 0))
            store(work, row, 0, total)
        for row in range(len(pivots) - 1, -1, -1):
            total = load(work, row, 0)
            for k in range(pivots[row] + np.uint32(1), starts[row + 1]):
                total = add_product(total, load(values, k, column), load(work, indices[k], 0))
            total = add_product(filled(0.0), total, load(values, pivots[row], column))
            store(work, row, 0, total)
            store(out, orders[1, row], column, total)


@compiled
def _colour(by_row: Any, by_column: Any, colours: Any) -> None:
    taken_by = np.full(len(colours) + 1, -1)
    for column in range(len(colours)):
        for row in by_column[1][by_column[0][column] : by_column[0][column + 1]]:
            for other in by_row[1][by_row[0][row] : by_row[0][row + 1]]:
                if other < column:
                    taken_by[colours[other]] = column
        while taken_by[colours[column]] == column:
            colours[column] += 1


def colour_columns(pattern: Sparse) -> Ints:
    """Columns of one colour share no row, so one finite difference gives them all."""
    colours, views = np.zeros(pattern.shape[1], np.int64), (pattern.tocsr(), pattern.tocsc())
    _colour(*((it.indptr.astype(np.int64), it.indices.astype(np.int64)) for it in views), colours)
    return colours


class OwnFactors:
    """For matrices that differ from `matrix` within `pattern`, and can take its pivots."""

    def __init__(self, matrix: Sparse, pattern: Sparse, host: Host) -> None:
        self._host, self._size, given = host, matrix.shape[0], matrix.tocoo()
        stir = sparse.csr_array(pattern, dtype=float, copy=True)
        stir.data = 1e-6 * (1 + np.random.default_rng(0).random(stir.nnz))
        stirred = matrix + sparse.diags_array(abs(matrix).max(axis=1).toarray().ravel()) @ stir
        filled_in, orders = Factors(stirred).structure()
        self._orders, self._places = orders.astype("u4"), np.argsort(orders, axis=1)
        filled_in = (filled_in + abs(stirred)[orders[0]][:, orders[1]]).tocsr().sorted_indices()
        rows = np.repeat(np.arange(self._size), np.diff(filled_in.indptr))
        self._keys = rows * self._size + filled_in.indices
        pivots = np.flatnonzero(rows == filled_in.indices)
        self._layout = tuple(
            it.astype("u4") for it in (filled_in.indptr, filled_in.indices, pivots)
        )
        self._given = np.bincount(self.slots(given.row, given.col), given.data, len(rows))
        self.values: Batch = host.zeros(0, 0)

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        """The rows of `values` that hold these entries."""
        return np.searchsorted(
            self._keys, self._places[0, rows] * self._size + self._places[1, columns]
        )

    def start_over(self, width: int) -> None:
        """Set `values` to the given matrix, for each rollout."""
        if self.values.shape[1] != width:
            check_memory(
                8 * width * len(self._given),
                f"the implicit scheme, with a factor for each of {width} rollouts,",
                "use fewer --rollouts, a coarser mesh, or a shorter time step",
            )
            self.values = self._host.zeros(len(self._given), width)
            self._work = [self._host.zeros(self._size, LANES) for _ in range(width // LANES)]
        self.values[:] = self._given[:, None]

    def factor(self) -> None:
        self._each_block(_eliminate, self._layout, self.values)

    def solve(self, right: Batch, out: Batch) -> None:
        self._each_block(_substitute, self._layout, self._orders, self.values, right, out)

    def _each_block(self, kernel: Any, *arguments: Any) -> None:
        def task(begin: int, end: int) -> None:
            kernel(*arguments, self._work[begin // LANES], begin, end)

        self._host.share(task, self.values.shape[1], LANES, work=8 * self.values.size)

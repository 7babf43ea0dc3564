"""The CPU backend: NumPy arrays and our compiled kernels."""

import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from idvrl_fem.compute import kernels, normals
from idvrl_fem.compute.backend import Operator, Solve
from idvrl_fem.compute.blocks import ROWS
from idvrl_fem.compute.factors import Factors
from idvrl_fem.compute.lanes import LANES, STRIP_BYTES
from idvrl_fem.compute.substitution import substitute, upper_blocks
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse
from idvrl_fem.runtime.progress import jobs_at_once

# Below so many multiplications, waking a thread costs more than it saves.
_WORK_FOR_THREADS = 6_000_000


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a fork leaves a pool without its threads."""
    return ThreadPoolExecutor(thread_name_prefix="idvrl")


class Host:
    library: Any = np

    def __init__(self, dtype: Any, threads: int = 1) -> None:
        self.dtype, self.threads = np.dtype(dtype), threads
        self.strip = STRIP_BYTES // self.dtype.itemsize
        self.signs = {sign: self.constant(np.tile([[1, sign]], LANES // 2)) for sign in (1.0, -1.0)}

    def share(
        self, task: Callable[[int, int], None], count: int, unit: int, work: float = np.inf
    ) -> None:
        """Run `task(begin, end)` over `range(count)`, cut at multiples of `unit`."""
        parts = min(self.threads // jobs_at_once(), count // unit)
        if parts < 2 or work <= _WORK_FOR_THREADS:
            task(0, count)
            return
        cuts = [*(count // unit * part // parts * unit for part in range(parts)), count]
        own, *others = itertools.pairwise(cuts)
        running = [_pool(os.getpid()).submit(task, *span) for span in others]
        task(*own)
        for future in running:
            future.result()

    def _csr(self, matrix: Sparse) -> tuple[Any, Any, Any]:
        matrix = sparse.csr_array(matrix)
        matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
        starts, indices = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
        return starts, indices, matrix.data.astype(self.dtype)

    def zeros(self, rows: int, columns: int) -> Batch:
        # Aligned, so that a vector load touches no more cache lines than it must.
        space = np.zeros(rows * columns + LANES, self.dtype)
        skip = -space.ctypes.data % 128 // self.dtype.itemsize
        return space[skip : skip + rows * columns].reshape(rows, columns)

    def constant(self, values: Floats) -> Batch:
        return np.asarray(values, dtype=self.dtype)

    def to_numpy(self, batch: Batch) -> Floats:
        return np.asarray(batch)

    def operator(self, matrix: Sparse, offset: Floats | None = None) -> Operator:
        shift = np.zeros(matrix.shape[0]) if offset is None else offset
        arrays = (*self._csr(matrix), shift.astype(self.dtype))
        widest_alone = _WORK_FOR_THREADS // (len(arrays[2]) + 4 * len(shift) + 1)

        def apply(x: Batch, out: Batch, add: bool = False) -> None:
            if (width := out.shape[1]) <= widest_alone:
                kernels.multiply(*arrays, x, out, add, 0, width)
            else:
                self.share(
                    lambda *span: kernels.multiply(*arrays, x, out, add, *span), width, LANES
                )

        return apply

    def solver(self, factors: Factors) -> Solve:
        if (arrays := factors.for_kernels.get(self.dtype)) is None:
            lower, upper, scales, orders = factors.triangles()
            blocks = (
                upper_blocks(lower.T, np.ones(factors.size), self.dtype),
                upper_blocks(upper, scales[1], self.dtype),
            )
            arrays = *blocks, self.constant(scales[0]), orders.astype("u4")
            factors.for_kernels[self.dtype] = arrays
        size, entries = factors.size, factors.entries
        workspace = cache(lambda begin: self.zeros(size + ROWS, self.strip))

        def solve(right: Batch, out: Batch) -> None:
            if entries * (width := out.shape[1]) <= _WORK_FOR_THREADS:
                substitute(*arrays, right, out, workspace(0), 0, width)
            else:
                self.share(
                    lambda *span: substitute(*arrays, right, out, workspace(span[0]), *span),
                    *(width, self.strip),
                )

        return solve

    def column_dots(self, first: Batch, second: Batch) -> Batch:
        out = np.empty((1, first.shape[1]), self.dtype)
        kernels.column_dots(first, second, out)
        return out[0]

    def normals(self, keys: Any, step: int, out: Batch) -> None:
        flat, tiles = keys.ravel(), out.reshape(-1, 2, keys.size)
        if 15 * out.size <= _WORK_FOR_THREADS:
            normals.fill(flat, step, tiles, 0, len(tiles))
        else:
            self.share(lambda *span: normals.fill(flat, step, tiles, *span), len(tiles), 1)

    def add_to_pairs(self, halves: Batch, out: Batch, sign: float) -> None:
        kernels.add_to_pairs(halves, out, self.signs[sign])

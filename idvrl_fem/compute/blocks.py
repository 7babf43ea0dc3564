"""Sparse rows in blocks of four, on strips of rollouts.

Neighbouring rows of an element or of a factor have the same columns, so each strip that is loaded
serves four of them. Strips also let two threads share the narrowest batch.
"""

from typing import Any

import numpy as np
from numba import njit
from scipy import sparse

from idvrl_fem.compute.lanes import add_product, filled_like, load_strip
from idvrl_fem.runtime.arrays import Sparse

ROWS = 4


def in_blocks(matrix: Sparse, dtype: Any) -> tuple[Any, Any, Any]:
    found = sparse.csr_array(matrix, dtype=dtype).tobsr((ROWS, 1))
    found.sort_indices()
    return found.indptr.astype(np.uint32), found.indices.astype(np.uint32), found.data[..., 0]


@njit(inline="always")
def plus(total: Any, factor: Any, strip: Any) -> Any:
    return add_product(total, filled_like(total, factor), strip)


@njit(inline="always")
def block_product(matrix: Any, block: int, x: Any, zero: Any) -> Any:
    starts, indices, entries = matrix
    first = second = third = fourth = zero
    for k in range(starts[block], starts[block + 1]):
        known = load_strip(x, indices[k], 0)
        first = plus(first, entries[k, 0], known)
        second = plus(second, entries[k, 1], known)
        third = plus(third, entries[k, 2], known)
        fourth = plus(fourth, entries[k, 3], known)
    return first, second, third, fourth

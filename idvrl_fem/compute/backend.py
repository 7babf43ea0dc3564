"""What the simulator needs from the place where it runs."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from idvrl_fem.compute.factors import Factors
from idvrl_fem.runtime.arrays import Batch, Floats, Sparse

# Called with the right side, and with a first guess that it overwrites with the solution.
Solve = Callable[[Batch, Batch], None]


class Operator(Protocol):
    def __call__(self, x: Batch, out: Batch, add: bool = False) -> None:
        """Write `matrix @ x + offset` to `out`, or add it. `out` must not be `x`."""


class Backend(Protocol):
    dtype: np.dtype[Any]
    # NumPy or torch, for the few functions that both spell alike.
    library: Any

    def zeros(self, rows: int, columns: int) -> Batch: ...

    def constant(self, values: Floats) -> Batch: ...

    def to_numpy(self, batch: Batch) -> Floats: ...

    def operator(self, matrix: Sparse, offset: Floats | None = None) -> Operator: ...

    def solver(self, factors: Factors) -> Solve: ...

    def column_dots(self, first: Batch, second: Batch) -> Batch: ...

    def normals(self, keys: Any, step: int, out: Batch) -> None:
        """Fill `out` with the standard normals that `keys`, one a column, give for this step."""

    def add_to_pairs(self, halves: Batch, out: Batch, sign: float) -> None:
        """Add column k to column 2k of `out`, and `sign` times it to column 2k + 1."""

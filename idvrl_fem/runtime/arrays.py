"""Short names for array types."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Arrays: TypeAlias = dict[str, NDArray[Any]]
# A SciPy sparse array. SciPy ships no types, and importing it here would slow `--help`.
Sparse: TypeAlias = Any
# A NumPy array or a torch tensor, whichever the simulation runs on.
Batch: TypeAlias = Any


def evenly_chosen(count: int, most: int) -> Ints:
    """At most so many of `range(count)`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)

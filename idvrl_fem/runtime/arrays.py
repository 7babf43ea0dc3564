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


def evenly_spaced(steps: int, wanted: int, most: int = 0) -> Ints:
    """Of 0 to `steps`, with both ends, and about so many equal intervals. At `most` so many.

    If no such number divides the steps, the last interval is shorter.
    """
    least = -(-steps // wanted)
    strides = [*range(least, 4 * least), *range(least - 1, -(-steps // max(most, wanted)) - 1, -1)]
    stride = next((it for it in strides if steps % it == 0), least)
    return np.unique([*range(0, steps, stride), steps])

"""What a state costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Ints, Sparse


@dataclass(frozen=True)
class PlacedTarget:
    """`mass` integrates over the target's shape, on the `nodes` that reach into it."""

    name: str
    field: str
    weight: float
    nodes: Ints
    mass: Sparse
    desired: Callable[[float], Floats]
    varies: bool

    def mean(self, values_at_nodes: Floats) -> Floats:
        return np.asarray(self.mass.sum(axis=0) @ values_at_nodes / self.mass.sum())


class Cost:
    """One step costs eᵀ `weights` e, with the error e = `reading` x − desired(t).

    `reading` x + `offset` are the values at the targets' nodes.
    """

    def __init__(
        self, targets: list[PlacedTarget], reading: Sparse, offset: Floats, time_step: float
    ) -> None:
        self.targets, self.reading, self._offset = targets, reading, offset
        blocks = [time_step * part.weight * part.mass for part in targets]
        self.weights = sparse.block_diag(blocks, format="csr")
        self.varies = any(part.varies for part in targets)

    def desired(self, t: float) -> Floats:
        return np.concatenate([part.desired(t) for part in self.targets]) - self._offset

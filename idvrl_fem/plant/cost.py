"""What a state costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Floats, Ints, Sparse
from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import OfState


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


@dataclass(frozen=True)
class Functional:
    """Any further rate of cost, for each rollout.

    If it is quadratic, it has a constant `hessian`, and `slope` gives its gradient at x = 0.
    """

    on: Callable[[Backend], OfState]
    hessian: Sparse | None = None
    slope: Callable[[float], Floats] | None = None


class Cost:
    """One step costs eᵀ `weights` e, with e = `reading` x − desired(t), plus Δt `functional`.

    `reading` x + `offset` are the values at the targets' nodes.
    """

    def __init__(
        self,
        targets: list[PlacedTarget],
        reading: Sparse,
        offset: Floats,
        time_step: float,
        functional: Functional | None = None,
    ) -> None:
        self.targets, self.reading, self.functional = targets, reading, functional
        self._offset = offset
        blocks = [time_step * part.weight * part.mass for part in targets]
        self.weights = sparse.block_diag(blocks or [sparse.csr_array((0, 0))], format="csr")
        self.varies = any(part.varies for part in targets)

    def desired(self, t: float) -> Floats:
        return np.concatenate([[], *(part.desired(t) for part in self.targets)]) - self._offset

"""What a state costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import OfState, Terms
from idvrl_fem.runtime.arrays import Floats, Ints, Sparse


@dataclass(frozen=True)
class Limit:
    """Costs `weight` times the square of how far the worst value is past `margin` inside it."""

    least: float
    greatest: float
    margin: float
    weight: float


@dataclass(frozen=True, eq=False)
class Balance:
    """What a flux adds to a reading of the step's end.

    That is `before` x of its start, `inputs` u, `loads` at its time, and `terms` at its middle.
    """

    before: Sparse
    inputs: Sparse
    loads: Callable[[float], Floats] | None
    terms: Terms | None
    factor: float


@dataclass(frozen=True, eq=False)
class PlacedTarget:
    """Its values are `reading` x + `offset`: those at the `nodes` that it covers, or else one.

    A step costs Δt `weight` eᵀ `mass` e for their error e, and that of its `limit`. Each step
    counts by its one of `shares`. `live` gives the wanted values if they differ between rollouts.
    `formula` gives any further rate of cost.
    """

    name: str
    field: str
    measure: str
    nodes: Ints
    reading: Sparse
    offset: Floats
    mass: Sparse
    weight: float
    desired: Callable[[float], Floats]
    varies: bool
    shares: Floats
    tolerance: float | None = None
    limit: Limit | None = None
    balance: Balance | None = None
    live: Callable[[Backend], OfState] | None = None
    formula: Callable[[Backend], OfState] | None = None

    @property
    def is_plain(self) -> bool:
        return not (self.limit or self.balance or self.live or self.formula) and bool(
            (self.shares == 1).all()
        )

    @cached_property
    def _volumes(self) -> tuple[Floats, float]:
        return self.mass.sum(axis=0), self.mass.sum()

    def mean(self, values: Floats) -> Floats:
        each, whole = self._volumes
        return np.asarray(each @ values / whole)


@dataclass(frozen=True)
class Functional:
    """Any further rate of cost, for each rollout.

    If it is quadratic, it has a constant `hessian`, and a `gradient` for each rollout. If no range
    enters it either, `slope` gives that gradient at x = 0.
    """

    on: Callable[[Backend], OfState]
    hessian: Sparse | None = None
    slope: Callable[[float], Floats] | None = None
    gradient: Callable[[Backend], OfState] | None = None


class Cost:
    """The plain targets are joined: a step costs eᵀ `weights` e, with e = `reading` x − desired."""

    def __init__(
        self,
        targets: list[PlacedTarget],
        size: int,
        time_step: float,
        functional: Functional | None,
    ) -> None:
        self.targets, self.functional = targets, functional
        self._plain = plain = [part for part in targets if part.is_plain]
        readings = [sparse.csr_array((0, size)), *(part.reading for part in plain)]
        blocks = [sparse.csr_array((0, 0)), *(time_step * it.weight * it.mass for it in plain)]
        self.reading = sparse.vstack(readings, format="csr")
        self.weights = sparse.block_diag(blocks, format="csr")
        self.varies = any(part.varies for part in plain)

    @property
    def has_formulas(self) -> bool:
        return any(part.formula for part in self.targets)

    def desired(self, t: float) -> Floats:
        return np.concatenate([[], *(part.desired(t) - part.offset for part in self._plain)])

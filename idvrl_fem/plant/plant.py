"""The plant, in double precision.

With θ = 1 for implicit Euler and θ = ½ for the midpoint rule, a step solves

    (rate + θ Δt stiffness) y = rate x + θ (Δt load + Δt f + G (Δt M mᵀu + b/√ρ))

and sets x' = x + (y − x)/θ. An unknown with no rate keeps its value in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from idvrl_fem.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.plant.cost import Cost
from idvrl_fem.plant.display import Display
from idvrl_fem.plant.parts import Channel, Readings, Start, Terms


@dataclass(frozen=True)
class Dynamics:
    """rate ẋ + stiffness x = load + `loads` + `terms`. `loads` takes a step's start time.

    `fields` numbers the field of each unknown.
    """

    rate: Sparse
    stiffness: Sparse
    load: Floats
    evolving: Bools
    fields: Ints
    terms: Terms | None = None
    loads: Callable[[float], Floats] | None = None


@dataclass(frozen=True)
class Numerics:
    """The settings of these names, and the dimension, which tells how a factor fills in."""

    dimension: int
    solver: str
    precision: str
    nonlinear: str


@dataclass(frozen=True, eq=False)
class Plant:
    """`bounds` holds the least and the greatest controls, and `facts` goes into the summary."""

    time_step: float
    steps: int
    theta: float
    dynamics: Dynamics
    channels: list[Channel]
    rho: float
    bounds: Floats
    readings: Readings
    cost: Cost
    start: Start
    numerics: Numerics
    display: Display
    facts: dict[str, Any]

    @property
    def size(self) -> int:
        return len(self.dynamics.load)

    @property
    def is_implicit(self) -> bool:
        """Whether f is taken at y, by Newton's method. Else it is taken at x, or swept to y."""
        terms = self.dynamics.terms
        return terms is not None and (terms.reads_rate or self.numerics.nonlinear == "implicit")

    @cached_property
    def gram(self) -> Floats:
        return np.asarray(np.sum([channel.gram for channel in self.channels], axis=0))

    @cached_property
    def step_matrix(self) -> Sparse:
        return self.dynamics.rate + self.theta * self.time_step * self.dynamics.stiffness

    @cached_property
    def solver(self) -> LinearSolver:
        return LinearSolver(self.step_matrix, self.numerics.dimension, self.numerics.solver)

    @property
    def extrapolation(self) -> Floats:
        """x' = x + extrapolation · (y − x), as a column."""
        return np.where(self.dynamics.evolving, 1 / self.theta, 1.0)[:, None]

    def single_precision_suffices(self) -> bool:
        """Never with the midpoint rule, in which round-off piles up, or with Newton's method."""
        if self.theta < 1 or self.is_implicit:
            return False
        return self.solver.single_precision_suffices(self.dynamics.rate, self.dynamics.evolving)

    def target_means(self, states: Floats) -> Floats:
        """The field's mean over each target, shaped (targets, columns)."""
        values = dict(zip(self.display.fields, self.display.nodal_values(states), strict=True))
        means = [part.mean(values[part.field][part.nodes]) for part in self.cost.targets]
        return np.reshape(means, (len(means), states.shape[1]))

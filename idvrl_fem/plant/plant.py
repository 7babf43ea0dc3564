"""The plant, in double precision.

With θ = 1 for implicit Euler and θ = ½ for the midpoint rule, a step solves

    (rate + θ Δt stiffness) y = rate x + θ (Δt load + Δt inputs u + Δt f + G (Δt M mᵀu + b/√ρ))

and sets x' = x + (y − x)/θ. An unknown with no rate keeps its value in y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from idvrl_fem.compute.choose import LinearSolver
from idvrl_fem.plant.cost import Cost
from idvrl_fem.plant.display import Display
from idvrl_fem.plant.drive import Drive
from idvrl_fem.plant.parts import Channel, Range, Readings, Start, Terms
from idvrl_fem.runtime.arrays import Bools, Floats, Ints, Sparse
from idvrl_fem.runtime.limits import FEW_READINGS


@dataclass(frozen=True)
class Dynamics:
    """rate ẋ + stiffness x = load + `loads` + `inputs` u + `terms`.

    `loads` takes a step's start time. `fields` numbers the field of each unknown.
    """

    rate: Sparse
    stiffness: Sparse
    load: Floats
    evolving: Bools
    fields: Ints
    terms: Terms | None = None
    loads: Callable[[float], Floats] | None = None
    inputs: Sparse | None = None


@dataclass(frozen=True)
class Numerics:
    """The settings of these names, and the dimension, which tells how a factor fills in."""

    dimension: int
    solver: str
    precision: str
    nonlinear: str
    is_flow: bool = False


@dataclass(frozen=True, eq=False)
class Plant:
    """`facts` goes into the summary."""

    time_step: float
    steps: int
    theta: float
    dynamics: Dynamics
    channels: list[Channel]
    rho: float
    drive: Drive
    ranges: list[Range]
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

    @property
    def is_deterministic(self) -> bool:
        """But for the choice among the starts of a warm-up."""
        return self.rho == np.inf and not (self.ranges or self.start.noise or self.readings.noise)

    @property
    def shows_state(self) -> bool:
        """Whether the readings tell the whole state: they are exact, and not too few."""
        readings = self.readings
        are_few = readings.are_sensors and readings.live.sum() < FEW_READINGS
        return not (are_few or readings.noise)

    @property
    def period(self) -> float:
        return self.drive.hold * self.time_step

    @property
    def has_likelihood(self) -> bool:
        """Whether the noise enters just as the control does, and the effort is priced by it."""
        gram = np.sum([channel.gram for channel in self.channels], axis=0)
        is_everywhere = all(abs(part.root).sum(axis=1).all() for part in self.channels)
        is_direct = self.drive.has_state or self.dynamics.inputs is not None
        return is_everywhere and not is_direct and np.array_equal(gram, self.drive.effort)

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
        """Never with Newton's method. With the midpoint rule round-off piles up, unless the flow
        of a fluid carries it off."""
        if (self.theta < 1 and not self.numerics.is_flow) or self.is_implicit:
            return False
        return self.solver.single_precision_suffices(
            self.dynamics.rate, self.dynamics.evolving, self.numerics.is_flow
        )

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

_ROUND_OFF = 6e-8  # Of float32.
_OF_A_TOLERANCE, _OF_A_CHANGE = 0.05, 0.01  # What may pile up of it, if it all goes one way.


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
    """`facts` goes into the summary.

    A step's noise is the sum of that of so many `noise_substeps`, as a plant with those takes it.
    """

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
    noise_substeps: int = 1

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
        is_drawn = self.ranges or self.start.noise or self.start.draw
        return self.rho == np.inf and not (is_drawn or self.readings.noise.any())

    @property
    def shows_state(self) -> bool:
        """Whether the readings tell the whole state: they are exact, and not too few."""
        readings = self.readings
        are_few = readings.are_sensors and readings.live.sum() < FEW_READINGS
        return readings.is_exact and not are_few

    @property
    def middles(self) -> Floats:
        """Of the ranges."""
        return np.array([(it.least + it.greatest) / 2 for it in self.ranges])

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
        if (drift := self._harmless_drift()) < _ROUND_OFF or self._is_far_from_zero():
            return False
        return self.solver.single_precision_suffices(
            self.dynamics.rate, self.dynamics.evolving, self.numerics.is_flow, drift
        )

    def _harmless_drift(self) -> float:
        """The share of its size that a field may lose in each step, beside its signal."""
        display, drifts = self.display, []
        both = display.nodal_values(np.column_stack([self.start.state, self.start.typical]))
        for field, (start, typical) in zip(display.fields, both.swapaxes(1, 2), strict=True):
            own = [it for it in self.cost.targets if it.field == field and not it.balance]
            if size := max(np.abs(start).max(), np.abs(typical).max()):
                change = max(np.abs(typical - start).max(), np.ptp(start), self.start.noise)
                errors = [_OF_A_TOLERANCE * it.tolerance for it in own if it.tolerance]
                # With no change to go by, any may matter. But not in a field that no target reads.
                if change or not (errors or (self.cost.targets and not own)):
                    errors.append(_OF_A_CHANGE * change)
                drifts += [it / size / self.steps for it in errors]
        return min(drifts, default=np.inf)

    def _is_far_from_zero(self) -> bool:
        """Whether formulas of x, y and z could not tell a cell's points apart."""
        nodes, cells = self.display.nodes, self.display.cells
        if (
            self.dynamics.terms is None
            and not self.ranges
            and not any(it.varying_gain for it in self.channels)
        ):
            return False
        shortest = np.linalg.norm(nodes[cells[:, 0]] - nodes[cells[:, 1]], axis=1).min()
        return bool(_ROUND_OFF * np.abs(nodes).max() > 1e-3 * shortest)

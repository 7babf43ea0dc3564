"""A plant behind the learner's `Simulator` protocol."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np

from idvrl_fem.compute.choose import make_backend
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.plant.parts import Range
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.progress import tick
from idvrl_fem.simulation.errors import Errors
from idvrl_fem.simulation.integrator import Integrator, Watcher
from idvrl_fem.simulation.localizing import Localizer
from idvrl_fem.simulation.parameters import ParameterLaw, corner_levels
from idvrl_fem.simulation.starts import Starts
from idvrl_fem.simulation.stepper import Steppers
from idvrl_fem.simulation.warm_up import warmed_up

_LONG_STEPS = 1500  # With fewer unknowns, two threads would mostly wait for Python.


@dataclass(frozen=True, eq=False)
class Scenario:
    """How a simulator's rollouts are drawn, and who watches them. `quiet` ones get no noise."""

    parameters: ParameterLaw
    paired: bool = True
    quiet: bool = False
    watchers: tuple[Watcher, ...] = ()


class FieldSimulator:
    """Meets all the simulator protocols. `device` is "host", or a torch device's name.

    Its scenario never changes. Methods such as `watched_by` give a simulator with another one, on
    the same `integrator`, so only one of the two runs at a time.

    The arrays that `reset` and `step` return are overwritten by the next call. A rollout that
    blows up turns non-finite and leaves the others alone; callers silence NumPy's warnings.
    """

    def __init__(
        self, plant: Plant, device: str = "host", threads: int = 1, starts: Floats | None = None
    ) -> None:
        """`starts` holds equally likely states in columns, in place of the plant's own."""
        self.takes_tensors, self._place = device != "host", (device, threads)
        self.backend = backend = make_backend(
            plant.numerics.precision, plant.single_precision_suffices, device, threads
        )
        self._attach(plant, Steppers(plant, threads))
        drift = plant.start.drift and plant.start.drift(backend)
        cold = Starts(plant.start.state[:, None], drift, plant.start.draw)
        if starts is None:
            self._starts = warmed_up(self.integrator, cold) if plant.start.warm_up else cold
        else:
            self._starts = Starts(starts, drift, None if plant.start.warm_up else cold.draw)

    def _attach(self, plant: Plant, steppers: Steppers) -> None:
        drive, self.integrator = plant.drive, Integrator(plant, self.backend, steppers)
        self._scenario = Scenario(ParameterLaw(plant.ranges))
        self.plant, self.steps, self.time_step = plant, plant.steps // drive.hold, plant.period
        self.rho, self.control_poles = plant.rho if plant.has_likelihood else math.inf, drive.poles
        self.gram, self.bounds, self.first_controls = drive.effort, drive.bounds, drive.first
        self.observation_shape, self.unknowns = plant.readings.shape, plant.size
        self.is_deterministic, self.shows_state = plant.is_deterministic, plant.shows_state
        has_tolerances = any(part.tolerance for part in plant.cost.targets)
        self.tolerated_cost = has_tolerances * plant.steps * plant.time_step
        self.hides_parameters = any(it.least < it.greatest and not it.seen for it in plant.ranges)
        has_corners = any(part.at_the_ends for part in plant.ranges)
        self.variants = len(corner_levels(plant.ranges)) if has_corners else 0
        self._errors = cache(partial(Errors, plant, self.backend))
        self._localizer = cache(partial(Localizer, plant))

    def reset(self, seed: int, rollouts: range) -> Batch:
        """In a pair, start and sensor noise are the same, and the forcing noise is mirrored."""
        scenario, starts = self._scenario, self._starts
        if scenario.quiet:
            starts = replace(starts, states=starts.states[:, :1], draw=None)
        self.integrator.begin(
            seed, rollouts, scenario.paired, starts, scenario.parameters, scenario.quiet
        )
        return self._observation()

    def step(self, control: Batch) -> tuple[Batch, Batch, Batch]:
        """One period."""
        integrator, count = self.integrator, self.integrator.count
        costs = integrator.advance(control, self._scenario.watchers)
        tick(integrator.period, self.steps)
        return self._observation(), integrator.projection[:, :count].T, costs[:count]

    def restore(self, seed: int, step: int, states: Floats) -> None:
        """Go on with rollouts, from their states with the drive's after so many steps."""
        self.reset(seed, range(count := states.shape[1]))
        parts = self.integrator.state, self.integrator.driving.state
        for own, given in zip(parts, np.split(states, [self.plant.size]), strict=True):
            own[:, :count] = self.backend.constant(given)
        self.integrator.go_to(step)
        self.integrator.sensors.part.settle(self.integrator.state)

    def _observation(self) -> Batch:
        count = self.integrator.count
        return self.integrator.readings()[:, :count].T.reshape(count, *self.observation_shape)

    # The same plant in other scenarios.

    def _in(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other._scenario = replace(self._scenario, **changes)
        return other

    def unpaired(self) -> Self:
        return self._in(paired=False)

    def nominal(self) -> Self:
        middles = [it.held_at((it.least + it.greatest) / 2) for it in self.plant.ranges]
        return self._in(parameters=ParameterLaw(middles), quiet=True)

    def given(self, values: Callable[[int], Floats], quiet: bool = True) -> Self:
        """With these values of the ranges in each period, shaped (ranges, rollouts)."""
        law = ParameterLaw(self.plant.ranges, given=values)
        return self._in(parameters=law, paired=False, quiet=quiet)

    def drawing_from(self, ranges: list[Range]) -> Self:
        return self._in(parameters=ParameterLaw(ranges))

    def in_variants(self, count: int) -> Self:
        ranges = self._scenario.parameters.ranges
        return self._in(parameters=ParameterLaw(ranges, corner_levels(ranges)[:count]))

    def watched_by(self, watcher: Watcher) -> Self:
        return self._in(watchers=(*self._scenario.watchers, watcher))

    @property
    def error_blocks(self) -> list[tuple[Floats, Floats, bool]]:
        return [] if self.plant.cost.has_formulas else self._errors().blocks

    def revealing_errors(self) -> tuple[Self, Callable[[], Floats]]:
        errors, batch = self._errors(), self.integrator
        return self.watched_by(errors.take), lambda: errors.found(batch.driving.asked, batch.count)

    # Other simulators.

    def with_parts_of(self, plant: Plant, starts: Floats | None = None) -> Self:
        """For a plant with the same dynamics and start, which need not be set up again."""
        other = copy.copy(self)
        other._starts = self._starts if starts is None else replace(self._starts, states=starts)
        other._attach(plant, self.integrator.steppers)
        return other

    def copy(self) -> Self:
        """One that shares no buffer with this."""
        other = copy.copy(self)
        other._attach(self.plant, Steppers(self.plant, self._place[1]))
        if self._starts.drift and (drift := self.plant.start.drift):
            other._starts = replace(self._starts, drift=drift(self.backend))
        return other

    def copy_for_a_thread(self, rollouts: int) -> Self | None:
        """None unless steps are long and one such batch leaves a core idle."""
        has_room = self._place[1] > padded(rollouts) // LANES and not self.takes_tensors
        terms, is_own = self.plant.dynamics.terms, self.plant.solver.method != "petsc"
        is_safe = is_own and not (self.plant.cost.functional or self.plant.start.draw)
        is_safe = is_safe and (terms is None or terms.is_ours)
        return self.copy() if has_room and is_safe and self.plant.size > _LONG_STEPS else None

    def like(self, plant: Plant, starts: Floats | None = None) -> "FieldSimulator":
        """On the same device."""
        return FieldSimulator(plant, *self._place, starts)

    # What the batch holds, with a column for each rollout.

    @property
    def starts(self) -> Floats:
        return self._starts.states

    def states(self, with_drive: bool = False, count: int | None = None) -> Floats:
        """The unknowns. The drive's state may follow them."""
        batch = self.integrator
        parts = (batch.state, batch.driving.state)[: 1 + with_drive]
        return np.vstack(
            [self.backend.to_numpy(it[:, : count or batch.count]) for it in parts], dtype=float
        )

    def commands(self) -> Floats:
        """As they are held, within any limit on their rate."""
        if self.plant.drive.has_state:
            return self.states(with_drive=True)[self.plant.size :][: len(self.gram)]
        return self.values()[: len(self.gram)]

    def values(self) -> Floats:
        """The inputs that last acted, and then the ranges."""
        batch = self.integrator
        return np.array(self.backend.to_numpy(batch.values[:, : batch.count]), dtype=float)

    def levels(self) -> Floats:
        """Of the ranges that are drawn evenly: where each lies between its ends, from 0 to 1."""
        law = self._scenario.parameters
        rows = zip(law.ranges, self.values()[len(self.gram) :], strict=True)
        found = [
            (row - it.least) / (it.greatest - it.least)
            for it, row in rows
            if it.least < it.greatest and not it.at_the_ends and law.variants is None
        ]
        return np.reshape(found, (-1, self.integrator.count))

    def local_gram(self) -> Floats:
        return self._localizer().gram()

    def local_noise(self) -> Floats:
        loads = [self.backend.to_numpy(it.noise) for it in self.integrator.motion.part.forcings]
        return self._localizer().noise(loads, self._scenario.paired)[: self.integrator.count]

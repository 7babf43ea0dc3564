"""One batch of rollouts of a plant, and its steps in time."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.lanes import padded
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.simulation.draws import Draws, Layout, Stream
from idvrl_fem.simulation.driving import Driving
from idvrl_fem.simulation.goals import StateCost
from idvrl_fem.simulation.motion import Motion
from idvrl_fem.simulation.parameters import ParameterDraws, ParameterLaw
from idvrl_fem.simulation.replaying import MOST_UNKNOWNS, Replayed
from idvrl_fem.simulation.sensors import SensorModel
from idvrl_fem.simulation.starts import Starts
from idvrl_fem.simulation.stepper import Steppers

_log = Log(__name__)
# It is called after each time step, with the whole batch of states and that step.
Watcher = Callable[[Batch, StepContext], None]


class Integrator:
    """It owns the batch's buffers, which have a column for each rollout and some spare ones.

    `values` holds the inputs that last acted, and then the ranges. `projection` is the last
    period's noise ξ. `count` is the number of rollouts, and `period` that of the periods done.
    """

    def __init__(self, plant: Plant, backend: Backend, steppers: Steppers) -> None:
        self.plant, self.backend, self.steppers = plant, backend, steppers
        is_small, terms = plant.size <= MOST_UNKNOWNS, plant.dynamics.terms
        is_plain = is_small and not plant.is_implicit and (terms is None or terms.is_ours)
        self.motion = Replayed(
            lambda it: Motion(plant, it, steppers.on(it)),
            backend,
            is_plain and steppers.solve_directly,
        )
        sensors = partial(SensorModel, plant.readings, plant.time_step)
        self.sensors = Replayed(sensors, backend, is_small and not plant.readings.lags)
        self.cost = Replayed(
            partial(StateCost, plant), backend, is_small and not plant.cost.functional
        )
        self._start_noise = backend.constant(plant.start.noise * plant.dynamics.evolving[:, None])
        self._keeps_before = any(part.balance for part in plant.cost.targets)
        self._layout: Layout | None = None
        self._has_failed = False

    def begin(
        self,
        seed: int,
        rollouts: range,
        paired: bool,
        starts: Starts,
        law: ParameterLaw,
        quiet: bool = False,
    ) -> None:
        plant, layout = self.plant, Layout(padded(len(rollouts)), paired)
        self.count, self.period, self._is_quiet = len(rollouts), 0, bool(quiet)
        if layout != self._layout:
            self._allocate(layout)
        for part in (self.motion, self.sensors):
            part.prepare(lambda it: it.begin(layout, seed, rollouts.start))
        self.state[:] = self.backend.constant(starts.chosen(seed, rollouts.start, layout))
        self.driving.reset()
        periods, self._parameters = plant.steps // plant.drive.hold, None
        if law.ranges:
            self._parameters = ParameterDraws(law, layout, periods, seed, rollouts.start)
        self._drawn: Floats | None = None
        self.go_to(0)
        if starts.drift:
            self.state += starts.drift(self.state, self._context(0))
        if self._start_draws is not None and not quiet:
            self._start_draws.seed(seed, rollouts.start)
            self._start_draws.add(self._start_noise * self._start_draws.at(0), self.state, 1.0)
        self.sensors.part.settle(self.state)

    def go_to(self, period: int) -> None:
        """Set the clock, and the ranges' values at that time."""
        self.period = period
        drawn = self._parameters.at(period) if self._parameters else self._no_ranges
        before, self._drawn = self._drawn, drawn
        if drawn is not before and (before is None or not np.array_equal(drawn, before)):
            self.values[self.plant.drive.count :] = self.backend.constant(drawn)
            self.driving.set_ranges(drawn)
            self.sensors.part.set_ranges(drawn)

    def advance(self, control: Batch, watchers: Sequence[Watcher] = ()) -> Batch:
        """One period. Returns its state cost."""
        hold, costs = self.plant.drive.hold, self.driving.command(control)
        self.projection[:] = 0
        for step in range(self.period * hold, (self.period + 1) * hold):
            context = self._time_step(step)
            for watcher in watchers:
                watcher(self.state, context)
            costs = self.cost(self.state, context, step) + costs
        self.go_to(self.period + 1)
        return costs

    def readings(self) -> Batch:
        return self.sensors(self.state, self._context(0), self.period, self._is_quiet)

    def _context(self, step: int) -> StepContext:
        return StepContext(step * self.plant.time_step, self._before, self.values)

    def _time_step(self, step: int) -> StepContext:
        state, context = self.state, self._context(step)
        if self._keeps_before:
            self._before[:] = state
        self.driving.advance()
        failed = self.motion(state, context, step, self.projection, self._is_quiet)
        self.sensors.part.follow(state)
        if failed is not None and failed[: self.count].any() and not self._has_failed:
            self._has_failed = True
            _log.warning(
                "the implicit solve did not converge in some rollouts, first at t = %.4g. They "
                "count as blown up. If the solution should exist there, shorten the time step",
                context.t + self.plant.time_step,
            )
        return context

    def _allocate(self, layout: Layout) -> None:
        backend, plant, actuators = self.backend, self.plant, self.plant.drive.count
        self._layout = layout
        self.state, self.values, self.projection = (
            backend.zeros(rows, layout.width)
            for rows in (plant.size, actuators + len(plant.ranges), actuators)
        )
        self._before = backend.zeros(plant.size, layout.width) if self._keeps_before else self.state
        self._no_ranges = np.zeros((0, layout.width))
        self.driving = Driving(plant.drive, backend, self.values[:actuators])
        self._start_draws = None
        if plant.start.noise:
            self._start_draws = Draws(backend, layout, plant.size, Stream.START)

"""The batched simulator that the learner drives."""

import copy
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Batch, Floats, Sparse
from idvrl_fem.compute.choose import make_backend
from idvrl_fem.compute.lanes import LANES, padded
from idvrl_fem.errors import InputError
from idvrl_fem.plant.parts import Channel, Moment, Range
from idvrl_fem.plant.plant import Plant
from idvrl_fem.progress import tick
from idvrl_fem.simulation.draws import Draws, Layout, Stream
from idvrl_fem.simulation.driving import Chance, Driving, telling_values
from idvrl_fem.simulation.errors import Errors
from idvrl_fem.simulation.forcing import Forcing
from idvrl_fem.simulation.goals import StateCost
from idvrl_fem.simulation.stepper import Stepper

_log = logging.getLogger(__name__)
_WARM_STARTS = 16
_LONG_STEPS = 1500  # With fewer unknowns, two threads would mostly wait for Python.


class WarmUpError(InputError):
    pass


def _by_nearest_reading(channel: Channel, count: int) -> Sparse:
    """The profiles, split up: row j · N + a is actuator a on the nodes nearest to reading j."""
    profiles, (actuators, entries) = channel.profiles.tocoo(), channel.profiles.shape
    rows = channel.nearest_readings()[profiles.col] * actuators + profiles.row
    return sparse.csr_array((profiles.data, (rows, profiles.col)), (count * actuators, entries))


class FieldSimulator:
    """Meets the learner's `Simulator` protocol. `device` is "host", or a torch device's name.

    The arrays that `reset` and `step` return are overwritten by the next call. A rollout that
    blows up turns non-finite and leaves the others alone; callers silence NumPy's warnings.
    """

    def __init__(self, plant: Plant, device: str = "host", threads: int = 1) -> None:
        self.takes_tensors, self._place = device != "host", (device, threads)
        self.backend = backend = make_backend(
            plant.numerics.precision, plant.single_precision_suffices, device, threads
        )
        self.stepper = Stepper(plant, backend, threads)
        self._attach(plant)
        # The states that rollouts start from, in columns.
        self.starts = plant.start.state[:, None]
        self._start_drift = plant.start.drift and plant.start.drift(backend)
        if plant.start.warm_up:
            self.starts = self._warm_up(-(-plant.start.warm_up // plant.drive.hold))
            self._start_drift = None

    def _attach(self, plant: Plant) -> None:
        readings, drive, backend = plant.readings, plant.drive, self.backend
        self.plant, self.steps, self.time_step = plant, plant.steps // drive.hold, plant.period
        self.rho, self.control_poles = plant.rho if plant.has_likelihood else math.inf, drive.poles
        self.gram, self.bounds, self.observation_shape = drive.effort, drive.bounds, readings.shape
        self.is_deterministic = plant.is_deterministic
        has_tolerances = any(part.tolerance for part in plant.cost.targets)
        self.tolerated_cost = has_tolerances * plant.steps * plant.time_step
        self._cost, self._errors = StateCost(plant, backend), cache(partial(Errors, plant, backend))
        self.forcings = [Forcing(plant, channel, backend) for channel in plant.channels]
        self._observe = backend.operator(readings.matrix, readings.offset)
        self._sensor_drift = readings.drift and readings.drift(backend)
        self._start_noise = backend.constant(plant.start.noise * plant.dynamics.evolving[:, None])
        self._sensor_noise = backend.constant(readings.noise * readings.live[:, None])
        self._keeps_before = any(part.balance for part in plant.cost.targets)
        self._layout: Layout | None = None
        self._ranges, self.variants = plant.ranges, 0
        if any(part.at_the_ends for part in plant.ranges):
            self.variants = len(telling_values(plant.ranges))
        self._variants: Floats | None = None
        self._has_failed = self._reveals = False
        self._localizer = cache(partial(_by_nearest_reading, count=len(readings.offset)))
        self._watcher: Callable[[Batch, Moment], None] | None = None

    def with_parts_of(self, plant: Plant) -> "FieldSimulator":
        """For a plant with the same dynamics and start, which need not be set up again."""
        other = copy.copy(self)
        other.stepper = copy.copy(self.stepper)
        other._attach(plant)
        return other

    def copy(self) -> "FieldSimulator":
        """One that shares no buffer with this."""
        other = self.with_parts_of(self.plant)
        other.stepper = Stepper(self.plant, self.backend, self._place[1])
        if other._start_drift and (drift := self.plant.start.drift):
            other._start_drift = drift(self.backend)
        return other

    def copy_for_a_thread(self, rollouts: int) -> "FieldSimulator | None":
        """None unless steps are long and one such batch leaves a core idle."""
        has_room = self._place[1] > padded(rollouts) // LANES and not self.takes_tensors
        terms, is_own = self.plant.dynamics.terms, self.plant.solver.method != "petsc"
        is_safe = is_own and not self.plant.cost.functional and (terms is None or terms.is_ours)
        return self.copy() if has_room and is_safe and self.plant.size > _LONG_STEPS else None

    def like(self, plant: Plant) -> "FieldSimulator":
        """In the same place."""
        return FieldSimulator(plant, *self._place)

    def reset(self, seed: int, rollouts: range, paired: bool = True) -> Batch:
        """In a pair, start and sensor noise are the same, and the forcing noise is mirrored."""
        self._count, self._step, self._length = len(rollouts), 0, self.steps
        layout = Layout(padded(len(rollouts)), paired)
        if layout != self._layout:
            self._allocate(layout)
        for draws in (self._start_draws, self._sensor_draws, *(f.draws for f in self.forcings)):
            if draws is not None:
                draws.seed(seed, rollouts.start)
        chosen = np.zeros(1, dtype=int)
        if self.starts.shape[1] > 1:
            numbers = (rollouts.start + np.arange(layout.width)) // (2 if paired else 1)
            chosen = np.random.default_rng(seed).permutation(self.starts.shape[1])
            chosen = chosen[numbers % len(chosen)]
        self._state[:] = self.backend.constant(self.starts[:, chosen])
        self._driving.reset()
        self.stepper.forget()
        if self._chance:
            self._chance.draw(seed, rollouts.start, self._variants)
        self._set_ranges()
        if self._start_drift:
            self._state += self._start_drift(self._state, self._moment(0))
        if self._start_draws is not None:
            self._start_draws.add(self._start_noise * self._start_draws.at(0), self._state, 1.0)
        return self._observation()

    def step(self, control: Batch) -> tuple[Batch, Batch, Batch]:
        """One period."""
        count, hold, costs = self._count, self.plant.drive.hold, self._driving.command(control)
        self._projection[:] = 0
        if self._reveals:
            self._errors().begin(self._driving.change)
        for step in range(self._step * hold, (self._step + 1) * hold):
            costs = self._advance(step) + costs
        self._step += 1
        tick(self._step, self._length)
        self._set_ranges()
        return self._observation(), self._projection[:, :count].T, costs[:count]

    @contextmanager
    def drawing_from(self, ranges: list[Range]) -> Iterator[None]:
        """In place of the plant's own."""
        self._ranges, self._layout = ranges, None
        try:
            yield
        finally:
            self._ranges, self._layout = self.plant.ranges, None

    @contextmanager
    def in_variants(self, count: int) -> Iterator[None]:
        self._variants = telling_values(self._ranges)[:count]
        try:
            yield
        finally:
            self._variants = None

    @property
    def error_blocks(self) -> list[tuple[Floats, Floats, bool]]:
        return [] if self.plant.cost.functional else self._errors().blocks

    @contextmanager
    def revealing_errors(self) -> Iterator[Callable[[], Floats]]:
        self._reveals = True
        try:
            yield lambda: self._errors().found(self._count)
        finally:
            self._reveals = False

    @contextmanager
    def watched_by(self, watcher: Callable[[Batch, Moment], None]) -> Iterator[None]:
        """It is called after each time step, with the whole batch of states and that step."""
        self._watcher = watcher
        try:
            yield
        finally:
            self._watcher = None

    def states(self, with_drive: bool = False, count: int | None = None) -> Floats:
        """The unknowns, with one column for each rollout. The drive's state may follow them."""
        parts = (self._state, self._driving.state)[: 1 + with_drive]
        return np.vstack(
            [self.backend.to_numpy(it[:, : count or self._count]) for it in parts], dtype=float
        )

    def commands(self) -> Floats:
        """As they are held, within any limit on their rate."""
        return (
            self.states(with_drive=True)[self.plant.size :][: len(self.gram)]
            if self.plant.drive.has_state
            else self.values()[: len(self.gram)]
        )

    def values(self) -> Floats:
        """The inputs that last acted, and then the ranges."""
        return np.array(self.backend.to_numpy(self._values[:, : self._count]), dtype=float)

    def restore(self, seed: int, step: int, states: Floats) -> None:
        """Go on with unpaired rollouts, from their states with the drive's after so many steps."""
        self.reset(seed, range(states.shape[1]), paired=False)
        for own, given in zip(
            (self._state, self._driving.state), np.split(states, [self.plant.size]), strict=True
        ):
            own[:, : self._count] = self.backend.constant(given)
        self._step = step
        self._set_ranges()

    def _moment(self, step: int) -> Moment:
        return Moment(step * self.plant.time_step, self._before, self._values)

    def _set_ranges(self) -> None:
        if self._chance:
            self._values[len(self.gram) :] = self.backend.constant(self._chance.at(self._step))

    def _advance(self, step: int) -> Batch:
        state, moment, applied = self._state, self._moment(step), self._values[: len(self.gram)]
        if self._keeps_before:
            self._before[:] = state
        self._driving.advance()
        right = self.stepper.begin(state, moment)
        for forcing in self.forcings:
            forcing.sample(step, self._projection)
            forcing.add(applied, state, moment, right)
        failed = self.stepper.finish(state, moment)
        if failed is not None and failed[: self._count].any() and not self._has_failed:
            self._has_failed = True
            _log.warning(
                "the implicit solve did not converge in some rollouts, first at t = %.4g. They "
                "count as blown up. If the solution should exist there, shorten the time step",
                moment.t + self.plant.time_step,
            )
        if self._reveals:
            self._errors().take(state, moment, step)
        if self._watcher:
            self._watcher(state, moment)
        return self._cost(state, moment, step)

    def local_gram(self) -> Floats:
        """Each reading's share of Γ, for the pointwise inner product."""
        shares: Sparse = sum(
            self._localizer(channel) @ channel.mass @ channel.profiles.T
            for channel in self.plant.channels
        )
        blocks = shares.toarray().reshape(-1, *self.gram.shape)
        return np.asarray(blocks + blocks.transpose(0, 2, 1)) / 2

    def local_noise(self) -> Floats:
        """Each reading's share of the last ξ, for paired rollouts."""
        shares: Batch = sum(
            self._localizer(forcing.channel) @ self.backend.to_numpy(forcing.noise)
            for forcing in self.forcings
        )
        halves = shares.T
        mirrored = np.stack([halves, -halves], axis=1).reshape(2 * len(halves), -1, len(self.gram))
        return mirrored[: self._count]

    def _observation(self) -> Batch:
        self._observe(self._state, self._readings)
        if self._sensor_drift:
            self._readings += self._sensor_drift(self._state, self._moment(0))
        if draws := self._sensor_draws:
            noise = draws.at(self._step)
            noise *= self._sensor_noise
            draws.add(noise, self._readings, 1.0)
        return self._readings[:, : self._count].T.reshape(self._count, *self.observation_shape)

    def _allocate(self, layout: Layout) -> None:
        backend, plant, actuators = self.backend, self.plant, len(self.gram)
        unknowns, readings = plant.size, math.prod(self.observation_shape)
        self._layout = layout
        self._state, self._readings, self._values, self._projection = (
            backend.zeros(rows, layout.width)
            for rows in (unknowns, readings, actuators + len(plant.ranges), actuators)
        )
        self._before = backend.zeros(unknowns, layout.width) if self._keeps_before else self._state
        self._driving = Driving(plant.drive, backend, self._values[:actuators])
        self._chance = Chance(self._ranges, layout, self.steps) if plant.ranges else None
        self.stepper.allocate(layout.width)
        for forcing in self.forcings:
            forcing.allocate(layout)
        self._start_draws = self._sensor_draws = None
        if plant.start.noise:
            self._start_draws = Draws(backend, layout, unknowns, Stream.START)
        if plant.readings.noise:
            self._sensor_draws = Draws(backend, layout, readings, Stream.SENSORS)

    @np.errstate(all="ignore")
    def _warm_up(self, steps: int) -> Floats:
        """The seed is fixed, because these states are part of the problem."""
        kept = np.linspace(steps // 2, steps - 1, _WARM_STARTS).astype(int).tolist()
        self.reset(seed=0, rollouts=range(_WARM_STARTS), paired=False)
        idle = self.backend.zeros(_WARM_STARTS, len(self.gram))
        starts, self._length = np.empty((self.plant.size, _WARM_STARTS)), steps
        for step in range(steps):
            self.step(idle)
            for column in np.flatnonzero(np.equal(kept, step)):
                starts[:, column] = self.states()[:, column]
        if not np.isfinite(starts).all():
            raise WarmUpError(
                "the system blows up during start.warm_up. Shorten time_step, or give --nonlinear "
                "implicit"
            )
        return starts

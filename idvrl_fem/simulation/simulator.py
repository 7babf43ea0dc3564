"""The batched simulator that the learner drives."""

import logging
import math
from functools import cache, lru_cache, partial

import numpy as np
from scipy import sparse

from idvrl_fem.arrays import Batch, Floats, Sparse
from idvrl_fem.compute.choose import make_backend
from idvrl_fem.compute.lanes import padded
from idvrl_fem.errors import InputError
from idvrl_fem.plant.parts import Channel
from idvrl_fem.plant.plant import Plant
from idvrl_fem.simulation.draws import Draws, Layout, Stream
from idvrl_fem.simulation.forcing import Forcing
from idvrl_fem.simulation.stepper import Stepper

_log = logging.getLogger(__name__)
_WARM_STARTS = 16
_CACHED_TARGET_VALUES = 4_000_000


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
        cost, readings = plant.cost, plant.readings
        self.plant, self.takes_tensors = plant, device != "host"
        self.steps, self.time_step, self.rho = plant.steps, plant.time_step, plant.rho
        self.gram, self.bounds, self.observation_shape = plant.gram, plant.bounds, readings.shape
        self.backend = backend = make_backend(
            plant.numerics.precision, plant.single_precision_suffices, device, threads
        )
        self.stepper = Stepper(plant, backend, threads)
        self.forcings = [Forcing(plant, channel, backend) for channel in plant.channels]
        self._observe = backend.operator(readings.matrix, readings.offset)
        self._error = backend.operator(cost.reading, None if cost.varies else -cost.desired(0.0))
        self._weigh = backend.operator(cost.weights)
        self._desired = lru_cache(_CACHED_TARGET_VALUES // max(1, cost.weights.shape[0]))(
            lambda step: backend.constant(cost.desired(step * self.time_step)[:, None])
        )
        self._functional = cost.functional and cost.functional.on(backend)
        self._start_noise = backend.constant(plant.start.noise * plant.dynamics.evolving[:, None])
        self._sensor_noise = backend.constant(readings.noise * readings.live[:, None])
        self._layout: Layout | None = None
        self._has_failed = False
        self._localizer = cache(partial(_by_nearest_reading, count=len(readings.offset)))
        # The states that rollouts start from, in columns.
        self.starts = plant.start.state[:, None]
        if plant.start.warm_up:
            self.starts = self._warm_up(plant.start.warm_up)

    def reset(self, seed: int, rollouts: range, paired: bool = True) -> Batch:
        """In a pair, start and sensor noise are the same, and the forcing noise is mirrored."""
        self._count, self._step = len(rollouts), 0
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
        self._control[:] = 0
        self.stepper.forget()
        if self._start_draws is not None:
            self._start_draws.add(self._start_noise * self._start_draws.at(0), self._state, 1.0)
        return self._observation()

    def step(self, control: Batch) -> tuple[Batch, Batch, Batch]:
        count, state, t = self._count, self._state, self._step * self.time_step
        self._control[:, :count] = control.T
        self._projection[:] = 0
        right = self.stepper.begin(state, t)
        for forcing in self.forcings:
            forcing.sample(self._step, self._projection)
            forcing.add(self._control, state, t, right)
        failed = self.stepper.finish(state, t)
        if failed is not None and failed[:count].any() and not self._has_failed:
            self._has_failed = True
            _log.warning(
                "the implicit solve did not converge in some rollouts, first at t = %.4g. They "
                "count as blown up. If the solution should exist there, shorten the time step",
                t + self.time_step,
            )
        self._step += 1
        return self._observation(), self._projection[:, :count].T, self._cost()[:count]

    def states(self) -> Floats:
        """The unknowns, with one column for each rollout."""
        return np.array(self.backend.to_numpy(self._state[:, : self._count]), dtype=float)

    def restore(self, seed: int, step: int, states: Floats) -> None:
        """Go on with unpaired rollouts, from what `states` gave after so many steps."""
        self.reset(seed, range(states.shape[1]), paired=False)
        self._state[:, : self._count], self._step = self.backend.constant(states), step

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

    def _cost(self) -> Batch:
        self._error(self._state, self._errors)
        if self.plant.cost.varies:
            self._errors -= self._desired(self._step)
        self._weigh(self._errors, self._weighed)
        costs = self.backend.column_dots(self._errors, self._weighed)
        if self._functional:
            costs += self.time_step * self._functional(self._state, self._step * self.time_step)
        return costs

    def _observation(self) -> Batch:
        self._observe(self._state, self._readings)
        if draws := self._sensor_draws:
            noise = draws.at(self._step)
            noise *= self._sensor_noise
            draws.add(noise, self._readings, 1.0)
        return self._readings[:, : self._count].T.reshape(self._count, *self.observation_shape)

    def _allocate(self, layout: Layout) -> None:
        backend, plant = self.backend, self.plant
        unknowns, readings = self.plant.size, math.prod(self.observation_shape)
        errors, actuators = self.plant.cost.weights.shape[0], len(self.gram)
        self._layout = layout
        (
            self._state,
            self._readings,
            self._errors,
            self._weighed,
            self._control,
            self._projection,
        ) = (
            backend.zeros(rows, layout.width)
            for rows in (unknowns, readings, errors, errors, actuators, actuators)
        )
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
        starts = np.empty((self.plant.size, _WARM_STARTS))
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

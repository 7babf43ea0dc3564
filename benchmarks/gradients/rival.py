"""Adam on gradients through whole rollouts, from several starts and then on from the best.

The policy is a schedule, a linear gain and a network. With sensors the network is a gated recurrent
unit, and the gain acts on running means too.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.gradients.model import Model
from idvrl_fem.simulation.simulator import FieldSimulator

KNOTS, WIDTH, UNITS, FADING = 32, 32, 24, np.float32([0.5, 0.2, 0.05])
SWINGS = 0.0, 3.0, 1.0, 3.0, 1.0, 3.0  # The sizes of the starts' random schedules.
FIRST_ITERATIONS, LAST_ITERATIONS, SPAN = 200, 1200, 25
POOL, ROLLOUTS = 20_000, 16
ADAM = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


class Progress(NamedTuple):
    """`objective` is the mean of the last iterations', on the model."""

    objective: float
    weights: Any
    adam: Any


class Rival:
    def __init__(self, model: Model, rate: float, seed: int = 0) -> None:
        self._model, self._rate, plant = model, rate, model.plant
        self._random, self._has_sensors = np.random.default_rng(seed), plant.readings.are_sensors
        self._ends = np.reshape([(it.least, it.greatest) for it in plant.ranges], (-1, 2))
        self._seen = np.flatnonzero([it.seen for it in plant.ranges])
        self._rollouts = 1 if plant.is_deterministic else ROLLOUTS * (1 + bool(plant.ranges))
        roots = model.noise_root, np.diag(plant.readings.noise)
        self._pools = [
            jnp.asarray(self._random.normal(size=(POOL, len(it))) @ it.T) for it in roots
        ]
        times = np.arange(plant.steps) / (plant.steps - 1)
        self._hats = (1 - np.abs((KNOTS - 1) * times[:, None] - np.arange(KNOTS))).clip(min=0)
        self._clock = np.cos(np.pi * np.outer(times, np.arange(1, 7)))
        self._centre = np.append(plant.start.typical, plant.middles[self._seen])
        if self._has_sensors:
            self._centre = plant.readings.matrix @ plant.start.typical + plant.readings.offset
        self._readings = len(self._centre)
        # Adam moves every weight alike, so many readings must each count for less.
        self._scale = 1.0 if self._has_sensors else self._readings**-0.5
        self._descend, self._act_once = jax.jit(self._iterations), jax.jit(self._act)

    def _first_weights(self, swing: float) -> Any:
        count, normal = self._model.plant.drive.count, self._random.normal
        inputs = self._readings * (1 + len(FADING) * self._has_sensors)
        width, hidden = (3 * UNITS, UNITS) if self._has_sensors else (WIDTH, WIDTH)
        # From a steady push to a swing within six knots.
        turn, phase = self._random.random((2, count)) * [[np.pi / 3], [2 * np.pi]]
        weights = {
            "schedule": swing * np.cos(np.outer(np.arange(KNOTS), turn) + phase),
            "gain": np.zeros((inputs, count)),
            "first": normal(size=(inputs, width)) / np.sqrt(inputs) / self._scale,
            "clock": 0.3 * normal(size=(self._clock.shape[1], width)),
            "second": normal(size=(hidden, width)) / np.sqrt(hidden),
            "biases": np.zeros((2, width)),
            "last": np.zeros((hidden, count)),
        }
        return jax.tree.map(np.float32, weights)

    def _by_step(self, weights: Any) -> tuple[Any, Any]:
        return self._hats @ weights["schedule"], self._clock @ weights["clock"] + weights["biases"][
            0
        ]

    def _no_memory(self, rollouts: int) -> Any:
        sizes = len(FADING) * self._readings, UNITS
        return [np.zeros((rollouts, it * self._has_sensors), np.float32) for it in sizes]

    def _act(self, weights: Any, now: Any, readings: Any, memory: Any, loop: float) -> Any:
        """`loop` is 0 while the feedback is switched off."""
        (means, hidden), inputs = memory, self._scale * (readings - self._centre)
        if self._has_sensors:
            means += FADING.repeat(self._readings) * (jnp.tile(inputs, len(FADING)) - means)
            inputs = jnp.hstack([inputs, means])
            new = jnp.split(inputs @ weights["first"] + now[1], 3, axis=1)
            old = jnp.split(hidden @ weights["second"] + weights["biases"][1], 3, axis=1)
            reset, update = (jax.nn.sigmoid(new[k] + old[k]) for k in range(2))
            last = hidden = hidden + update * (jnp.tanh(new[2] + reset * old[2]) - hidden)
        else:
            last = jnp.tanh(inputs @ weights["first"] + now[1])
            last = jnp.tanh(last @ weights["second"] + weights["biases"][1])
        wanted = now[0] + loop * (inputs @ weights["gain"] + 0.3 * last @ weights["last"])
        drive = self._model.plant.drive
        if np.isfinite(drive.bounds).all():
            controls = drive.bounds.mean(axis=0) + np.ptp(drive.bounds, axis=0) / 2 * jnp.tanh(
                wanted
            )
        else:
            controls = wanted * np.sqrt(2 / drive.effort.diagonal())
        return controls, [means, hidden]

    def _loss(self, weights: Any, rows: Any, ranges: Any, loop: float) -> Any:
        model = self._model

        def step(carried: Any, given: Any) -> Any:
            (state, memory), (now, noise, errors) = carried, given
            readings = jnp.hstack([state, ranges[:, self._seen]])
            if self._has_sensors:
                readings = state @ model.sensing.T + model.plant.readings.offset + errors
            controls, memory = self._act(weights, now, readings, memory, loop)
            state = model.step(state, controls, ranges, noise)
            return (state, memory), (state, controls)

        errors = self._pools[1][rows] if self._has_sensors else None
        first = model.start(ranges), self._no_memory(len(ranges))
        course = jax.lax.scan(step, first, (self._by_step(weights), self._pools[0][rows], errors))[
            1
        ]
        objective = model.cost(*course, ranges).mean()
        return jnp.log(objective), objective

    def _iterations(self, weights: Any, adam: Any, draws: Any, rate: float, loop: float) -> Any:
        def iteration(carried: Any, drawn: Any) -> Any:
            weights, adam = carried
            slopes, objective = jax.grad(self._loss, has_aux=True)(weights, *drawn, loop)
            changes, adam = ADAM.update(slopes, adam)
            # The schedule has far to go, and cannot destabilise the loop.
            changes["schedule"] *= 3
            return (jax.tree.map(lambda it, by: it - rate * by, weights, changes), adam), objective

        return jax.lax.scan(iteration, (weights, adam), draws)

    def _advanced(self, progress: Progress, share: float, loop: float) -> Progress:
        shape = SPAN, self._model.plant.steps, self._rollouts
        strata = np.broadcast_to(np.arange(shape[2])[:, None], (SPAN, shape[2], len(self._ends)))
        levels = (
            self._random.permuted(strata, axis=1) + self._random.random(strata.shape)
        ) / shape[2]
        ranges = np.float32(self._ends[:, 0] + levels * np.ptp(self._ends, axis=1))
        draws = self._random.integers(POOL, size=shape, dtype=np.int32), ranges
        done, objectives = self._descend(*progress[1:], draws, float(share * self._rate), loop)
        return Progress(float(np.nan_to_num(np.mean(objectives[-10:]), nan=np.inf)), *done)

    def train(self) -> Iterator[Progress]:
        """Every other start has no feedback at first."""
        ends = []
        for start, swing in enumerate(SWINGS):
            weights = self._first_weights(swing)
            progress = Progress(np.inf, weights, ADAM.init(weights))
            for done in range(0, FIRST_ITERATIONS, SPAN):
                is_open = start % 2 and done < FIRST_ITERATIONS / 2
                share = min(1.0, 2.2 - 2 * done / FIRST_ITERATIONS)
                yield (progress := self._advanced(progress, share, 0.0 if is_open else 1.0))
                ends.append(progress)
        progress = best = min(ends, key=lambda it: it.objective)
        pace = 0.5
        for done in range(0, LAST_ITERATIONS, SPAN):
            share = pace * (0.02 + np.cos(np.pi / 2 * done / LAST_ITERATIONS) ** 2)
            progress = self._advanced(progress, share, 1.0)
            if progress.objective > 1.3 * best.objective:  # It has left its basin.
                progress, pace = best, pace / 2
            best = min(best, progress, key=lambda it: it.objective)
            yield progress

    def controller(self, weights: Any, simulator: FieldSimulator) -> Any:
        """For our simulator, on which both sides are judged."""
        each, memory = jax.tree.map(np.asarray, self._by_step(weights)), []
        act = partial(self._act_once, weights, loop=1.0)

        def control(step: int, observation: Any) -> Any:
            readings = observation.reshape(len(observation), -1)
            if not self._has_sensors:
                ranges = simulator.values()[len(simulator.gram) :]
                readings = np.vstack([simulator.states(), ranges[self._seen]]).T
            last = memory if step else self._no_memory(len(readings))
            controls, memory[:] = act([it[step] for it in each], np.float32(readings), last)
            return np.asarray(controls)

        return control

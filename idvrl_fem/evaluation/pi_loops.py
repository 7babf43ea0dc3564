"""What an engineer would try first: PI loops, tuned on the objective."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from idvrl_fem.plant.cost import PlacedTarget
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import Controller, roll_out, to_numpy
from idvrl_fem.rollout.statistics import mean_objective
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.progress import cached
from idvrl_fem.simulation.goals import Goal
from idvrl_fem.simulation.simulator import FieldSimulator

_ROLLOUTS, _MOST_LOOPS = 32, 8
_COMMON_TRIALS, _TRIALS_FOR_EACH_LOOP, _MOST_TRIALS = 45, 45, 180
# In unknowns times steps, for all trials of the loops one by one. Their last ones gain little.
_BUDGET = 1e8


def _badness(simulator: FieldSimulator, controller: Controller, seed: int) -> float:
    objective = mean_objective(roll_out(simulator, controller, seed, range(_ROLLOUTS)).costs)
    return math.asinh(1e6 * min(objective, 1e200))


def _improved(
    name: str, badness: Callable[[Floats], float], first: Floats, steps: Floats, trials: int
) -> Floats:
    """`name` tells this search from the others that an interrupted job may have kept."""
    if trials <= len(first) + 1:
        return first
    options = {"maxfev": trials, "adaptive": True, "fatol": 1e-3, "xatol": np.inf}
    simplex = {"initial_simplex": np.vstack([first, first + np.diag(steps)])}
    search = partial(
        optimize.minimize, badness, first, method="Nelder-Mead", options=options | simplex
    )
    key = f"{name} {first.tolist()} {trials}"
    return np.asarray(cached(key, lambda: {"best": search().x})["best"])


@dataclass(frozen=True)
class Loop:
    """u = gain · (e + ∫ e dt / integral_time), with e = reference − the sensor's reading.

    The reference lies `reach` of the way from `start` to the wanted mean of the `target`.
    """

    sensor: int
    target: int
    gain: float
    integral_time: float
    start: float
    reach: float


class PiLoops:
    """A `Controller`. The integral stops while it would push an input past its bound."""

    def __init__(self, simulator: Any, loops: list[Loop]) -> None:
        self._simulator, self._sensors, plant = (
            simulator,
            [it.sensor for it in loops],
            simulator.plant,
        )
        self._goals = [
            Goal(plant.cost.targets[it.target], plant, simulator.backend) for it in loops
        ]
        self._laws = np.array([(it.gain, it.integral_time, it.start, it.reach) for it in loops]).T

    def __call__(self, step: int, observation: Batch) -> Floats:
        simulator, (gain, integral_time, start, reach) = self._simulator, self._laws
        readings = to_numpy(observation).reshape(len(observation), -1)[:, self._sensors]
        values = simulator.backend.constant(simulator.values())
        context, wanted = (
            StepContext(step * simulator.time_step, values, values),
            np.empty(readings.shape),
        )
        for column, goal in enumerate(self._goals):
            own = to_numpy(goal.wanted(values, context))
            wanted[:, column] = goal.part.mean(
                np.broadcast_to(own, (len(goal.part.offset), own.shape[1]))
            )
        push = gain * (start + reach * (wanted - start) - readings)
        before = np.zeros_like(push) if step == 0 else self._integral
        after = before + push * simulator.time_step / integral_time
        controls = (push + after).clip(*simulator.bounds)
        self._integral: Floats = np.where((push + after - controls) * push > 0, before, after)
        return np.asarray(controls)


def _responses(simulator: FieldSimulator, seed: int) -> tuple[Floats, Floats]:
    """The first readings, and their change for each unit of a small steady input, early on."""
    count, steps = len(simulator.gram), max(1, simulator.steps // 4 + len(simulator.control_poles))
    sizes = 0.01 / np.sqrt(simulator.gram.diagonal())
    sizes = np.where(simulator.bounds[1] > simulator.plant.drive.rest, sizes, -sizes)
    ends = []
    for perturbation in np.vstack([np.zeros(count), np.diag(sizes)]):
        readings = first = np.array(to_numpy(simulator.reset(seed, range(_ROLLOUTS))))
        for _ in range(min(steps, simulator.steps)):
            control = np.tile(simulator.plant.drive.rest + perturbation, (_ROLLOUTS, 1))
            readings = simulator.step(simulator.backend.constant(control))[0]
        ends.append(np.array(to_numpy(readings), dtype=float).reshape(_ROLLOUTS, -1))
    changes = np.nan_to_num(np.median(np.subtract(ends[1:], ends[0]), axis=1))
    return first.mean(axis=0).ravel(), changes / sizes[:, None]


def tuned_loops(simulator: FieldSimulator, seed: int) -> list[Loop]:
    """Each actuator gets a sensor of its own. Empty if they do not pair.

    Two choices are tried: the sensors that the actuators move most, and those nearest the targets.
    """
    plant, count = simulator.plant, len(simulator.gram)
    readings, nodes = plant.readings.matrix, plant.display.nodes
    if not plant.readings.are_sensors or count > _MOST_LOOPS or readings.shape[0] > 8 * _MOST_LOOPS:
        return []
    rows = enumerate(plant.display.reading.toarray())
    aims = {k: aim for k, row in rows if (aim := _aim_of(row.reshape(-1, len(nodes)), simulator))}
    if len(aims) < count:
        return []
    (starts, responses), duration = _responses(simulator, seed), plant.steps * plant.time_step

    def paired(sensors: list[int]) -> tuple[int, ...]:
        weakness = -np.log(np.abs(responses[:, sensors]) + 1e-300)
        return tuple(sensors[k] for k in optimize.linear_sum_assignment(weakness)[1])

    def loops(sensors: tuple[int, ...], x: Floats) -> list[Loop]:
        laws = enumerate(zip(sensors, *np.broadcast_to(x.reshape(3, -1), (3, count)), strict=True))
        found = (
            (it, [np.exp(gain) / responses[k, it], duration * np.exp(time), starts[it], reach])
            for k, (it, gain, time, reach) in laws
        )
        return [Loop(it, aims[it][1], *map(float, law)) for it, law in found]

    def badness(sensors: tuple[int, ...], x: Floats) -> float:
        return _badness(simulator, PiLoops(simulator, loops(sensors, x)), seed)

    def improved(sensors: tuple[int, ...], first: Floats, steps: Floats, trials: int) -> Floats:
        name = f"loops {sensors} {plant.size}"
        return _improved(name, partial(badness, sensors), first, steps, trials)

    steps, tuned = np.array([0.7, 1.0, 0.05]), []
    nearest = sorted(aims, key=lambda sensor: aims[sensor])[:count]
    for sensors in dict.fromkeys([paired(list(aims)), paired(nearest)]):
        if responses[np.arange(count), sensors].all():
            firsts = (np.array([it, -2.0, 1.0]) for it in np.arange(-2.0, 7.0, 1.2))
            first = min(firsts, key=partial(badness, sensors))
            tuned.append((sensors, improved(sensors, first, steps, _COMMON_TRIALS)))
    if not tuned:
        return []
    sensors, best = min(tuned, key=lambda it: badness(*it))
    affordable = int(_BUDGET / (plant.size * plant.steps))
    trials = min(_TRIALS_FOR_EACH_LOOP * count, _MOST_TRIALS, affordable)
    return loops(sensors, improved(sensors, best.repeat(count), steps.repeat(count) / 2, trials))


def _aim_of(weights: Floats, simulator: FieldSimulator) -> tuple[float, int] | None:
    """The distance and number of the nearest target on the field that these weights read."""
    display, targets = simulator.plant.display, simulator.plant.cost.targets
    field, node = np.unravel_index(np.abs(weights).argmax(), weights.shape)

    def fits(part: PlacedTarget) -> bool:
        return bool(
            part.weight
            and not part.balance
            and part.field == display.fields[field]
            and weights.any()
        )

    def distance(k: int) -> float:
        return float(
            np.linalg.norm(display.nodes[targets[k].nodes] - display.nodes[node], axis=1).min()
        )

    return min(((distance(k), k) for k, it in enumerate(targets) if fits(it)), default=None)

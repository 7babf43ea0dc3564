"""Tune PI loops: a standard rule on step responses, and from there a search on the objective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import optimize

from idvrl_fem.evaluation.pi_loops import Loop, PiLoops
from idvrl_fem.evaluation.step_tests import StepTests
from idvrl_fem.plant.cost import PlacedTarget
from idvrl_fem.rollout.rollouts import Controller, roll_out
from idvrl_fem.rollout.statistics import mean_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.progress import cached
from idvrl_fem.simulation.simulator import FieldSimulator

_ROLLOUTS, _MOST_LOOPS = 32, 8
_COMMON_TRIALS, _TRIALS_FOR_EACH_LOOP, _MOST_TRIALS = 60, 50, 200
# In unknowns times steps, for all trials of the loops one by one. Their last ones gain little.
_BUDGET = 1e8
_PATIENCES = 0.5, 1.0, 3.0, 9.0  # Skogestad advises 1.
# The search's first steps: in the logarithms of the gain and the integral time, in the reach, and
# in the feedforward.
_FIRST_STEPS = np.array([0.6, 0.8, 0.05, 0.5])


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


def tuned_loops(simulator: FieldSimulator, seed: int) -> list[Loop]:
    """One for each actuator. Empty if no sensor reads a field that has a target."""
    plant, count = simulator.plant, len(simulator.gram)
    readings, nodes = plant.readings.matrix, plant.display.nodes
    if not plant.readings.are_sensors or count > _MOST_LOOPS or readings.shape[0] > 8 * _MOST_LOOPS:
        return []
    rows = enumerate(plant.display.reading.toarray())
    aims = {k: aim for k, row in rows if (aim := _aim_of(row.reshape(-1, len(nodes)), simulator))}
    if not aims:
        return []
    tests, nearest = StepTests.of(simulator), sorted(aims, key=lambda it: aims[it])[:count]
    ways = (tests.by_relative_gain, tests.by_strength)[len(aims) < count :]
    pairings = dict.fromkeys(way(among) for among in (nearest, list(aims)) for way in ways)

    def badness(loops: list[Loop]) -> float:
        return _badness(simulator, PiLoops(simulator, loops), seed)

    def improved(first: list[Loop], each: int, trials: int) -> list[Loop]:
        """With `each` 1, all loops change alike."""
        units = np.array([1 / tests.model(k, it.sensor).gain for k, it in enumerate(first)])
        changed = partial(_changed, first, units / count)
        steps, name = _FIRST_STEPS.repeat(each) / min(each, 2), f"{first} {plant.size}"
        return changed(_improved(name, lambda it: badness(changed(it)), 0 * steps, steps, trials))

    starts = []
    for sensors in (it for it in pairings if tests.early[np.arange(count), it].all()):
        own = list(_first_loops(tests, sensors, [aims[it][1] for it in sensors], simulator))
        found = cached(f"{own} {plant.size}", lambda: {"each": np.array([*map(badness, own)])})  # noqa: B023
        starts.append((found["each"].min(), own[found["each"].argmin()]))
    if not starts:
        return []
    starts.sort(key=lambda it: it[0])
    best = min((improved(it, 1, _COMMON_TRIALS) for _, it in starts[:2]), key=badness)
    affordable = int(_BUDGET / (plant.size * plant.steps))
    return improved(best, count, min(_TRIALS_FOR_EACH_LOOP * count, _MOST_TRIALS, affordable))


def _first_loops(
    tests: StepTests, sensors: tuple[int, ...], targets: list[int], simulator: FieldSimulator
) -> Iterator[list[Loop]]:
    """By the rule, with feedforward and without. Then many gains, for an unstable plant."""
    models = [tests.model(*it) for it in enumerate(sensors)]
    shares = 1 / np.array([sensors.count(it) for it in sensors])
    # The steady inputs that move all these sensors by one.
    steady = np.linalg.pinv(tests.responses[-1][:, sensors].T, rtol=0.05).sum(axis=1)
    duration, first = simulator.steps * simulator.time_step, simulator.plant.drive.first

    def loops(laws: list[tuple[float, float]], feedforward: float) -> list[Loop]:
        parts = (
            (shares[k] * gain, time, tests.starts[sensors[k]], 1, feedforward * steady[k], first[k])
            for k, (gain, time) in enumerate(laws)
        )
        return [
            Loop(*it[:2], *map(float, it[2])) for it in zip(sensors, targets, parts, strict=True)
        ]

    for patience in _PATIENCES:
        yield from (loops([it.tuned(patience) for it in models], share) for share in (0.0, 1.0))
    for size in np.exp(np.arange(-2.0, 7.0, 1.2)):
        yield loops([(size / tests.early[it], duration / 7) for it in enumerate(sensors)], 0.0)


def _changed(loops: list[Loop], units: Floats, x: Floats) -> list[Loop]:
    """Less feedforward than none is a weight on the set-point, so the gain is its unit too."""
    changes = np.broadcast_to(x.reshape(len(_FIRST_STEPS), -1), (len(_FIRST_STEPS), len(loops)))
    return [
        replace(
            it,
            gain=it.gain * math.exp(gain),
            integral_time=it.integral_time * math.exp(time),
            reach=it.reach + reach,
            feedforward=it.feedforward + float(ahead * (unit + it.gain / 3)),
        )
        for it, unit, (gain, time, reach, ahead) in zip(
            loops, units, changes.T.clip(-50, 50).tolist(), strict=True
        )
    ]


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

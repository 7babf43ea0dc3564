"""One batch with no noise: the loop settles at each corner of the ranges, and then meets steps."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from idvrl_fem.evaluation.margins.controllers import Regulator
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.plant.plant import Plant
from idvrl_fem.rollout.protocols import work_of
from idvrl_fem.runtime.arrays import Batch, Floats, evenly_chosen
from idvrl_fem.simulation.goals import Goal
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_CORNERS, _MOST_TARGETS, _MOST_POINTS = 16, 4, 400
_SETTLING, _LEAST_PERIODS, _MOST_PERIODS, _COSTLY = 4, 400, 2000, 2e6
_LOAD = 0.1  # Of an input's range.
# The first rollouts. Those after them are the middle of the ranges, and then the corners.
_SET_POINT, _LOADED, _POINTS = range(3)


class Point(NamedTuple):
    """Means over the last quarter of the settling, since the loop may still swing."""

    state: Floats
    inputs: Floats
    observation: Floats
    memory: Floats
    controls: Floats


@dataclass(frozen=True)
class Outcome:
    """`values`, `wanted` and `controls` are shaped (steps of set-point and load, times, ...)."""

    points: list[Point]
    values: Floats
    wanted: Floats
    controls: Floats


def _places(plant: Plant) -> Floats:
    """The middle of the ranges, and then their corners, in columns."""
    ends = np.reshape([(it.least, it.greatest) for it in plant.ranges], (-1, 2))
    wide = np.flatnonzero(ends[:, 0] < ends[:, 1])
    if 2 ** len(wide) <= _MOST_CORNERS:
        sides = np.array(list(itertools.product((0, 1), repeat=len(wide))))[
            : _MOST_CORNERS * bool(len(wide))
        ]
    else:
        half = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS // 2, len(wide)))
        half[0] = 0
        sides = np.vstack([half, 1 - half])
    places = np.tile(plant.middles[:, None], 1 + len(sides))
    places[wide, 1:] = ends[wide, sides.astype(int)].T
    return places


class Trial:
    """`places` has the ranges' values at each operating point. The first controller sets `load`."""

    def __init__(self, like: FieldSimulator) -> None:
        own, periods = like.plant, min(like.steps, _MOST_PERIODS)
        settling = min(_SETTLING * periods, max(2 * periods, _LEAST_PERIODS))
        self._settling, self._after = periods if work_of(like) > _COSTLY else settling, periods
        plant = replace(own, numerics=replace(own.numerics, precision="float64"))
        self.plain = FieldSimulator(plant, "host", 1, like.starts)
        longer = replace(plant, steps=(self._settling + periods) * own.drive.hold)
        self.places = _places(own)
        self.load: Floats = np.zeros(0)
        before, after = (np.hstack([self.places[:, [0, 0]], self.places]) for _ in range(2))
        self._seen = [k for k, it in enumerate(own.ranges) if it.seen and it.least < it.greatest]
        for k in self._seen[:1]:
            quarter = (own.ranges[k].greatest - own.ranges[k].least) / 4
            before[k, _SET_POINT] -= quarter
            after[k, _SET_POINT] += quarter
        self.simulator = self.plain.with_parts_of(longer).given(
            lambda period: before if period < self._settling else after
        )
        self.targets = [k for k, it in enumerate(own.cost.targets) if it.weight][:_MOST_TARGETS]
        self._shown = evenly_chosen(periods, _MOST_POINTS)
        self.times, self.has_set_point = own.period * self._shown, bool(self._seen)

    def errors(self, outcome: Outcome) -> dict[str, float]:
        """After each step: the worst target's root mean square, in tolerances, if it has one."""
        tolerances = [self.plain.plant.cost.targets[k].tolerance or np.inf for k in self.targets]
        sizes = np.sqrt(np.square(outcome.values - outcome.wanted).mean(axis=1)) / tolerances
        first = "set_point" if self.has_set_point else "start"
        return dict(zip((first, "load"), sizes.max(axis=1, initial=0).tolist(), strict=True))

    def run(self, regulator: Regulator) -> Outcome:
        plant, count = self.simulator.plant, _POINTS + self.places.shape[1]
        goals = [Goal(plant.cost.targets[k], plant, self.simulator.backend) for k in self.targets]
        courses: list[Floats] = []

        def watch(state: Batch, context: StepContext) -> None:
            if round(context.t / plant.time_step) % plant.drive.hold == 0:
                rows = [_means(it, state, context)[:, :_POINTS] for it in goals]
                courses.append(np.reshape(rows, (len(goals), 2, _POINTS)))

        simulator, signals = self.simulator.watched_by(watch), []
        observation, first = simulator.reset(0, range(count)), 3 * self._settling // 4
        sums: list[Floats] = []
        for period in range(simulator.steps):
            memory = regulator.state
            controls = np.array(regulator(period, observation))
            signals.append(controls[:_POINTS].copy())
            if first <= period < self._settling:
                now = simulator.states().T, simulator.values()[: plant.drive.count].T
                memory = np.broadcast_to(
                    memory if period else 0 * regulator.state, (count, regulator.state.shape[1])
                )
                parts = *now, observation.reshape(count, -1), memory, controls
                sums = [it + own for it, own in zip(sums or [np.zeros(1)] * 5, parts, strict=True)]
            if period >= self._settling:
                if not len(self.load):
                    self.load = _load(plant, controls[_LOADED], np.array(signals)[:, _LOADED])
                controls[_LOADED] += self.load
            observation = simulator.step(controls)[0]
        means = [it / (self._settling - first) for it in sums]
        # With no set-point to change, the start is the step.
        rows = self._shown + np.c_[[self._settling * self.has_set_point, self._settling]]
        columns, found = np.c_[[_SET_POINT, _LOADED]], np.array(courses)
        return Outcome(
            [Point(*(it[k] for it in means)) for k in range(_POINTS, count)],
            found[rows, :, 0, columns],
            found[rows, :, 1, columns],
            np.array(signals)[rows, columns],
        )


def _means(goal: Goal, state: Batch, context: StepContext) -> Floats:
    values = goal.values(state, context)
    wanted = np.broadcast_to(goal.wanted(state, context), values.shape)
    return np.array([goal.part.mean(values), goal.part.mean(wanted)])


def _load(plant: Plant, controls: Floats, earlier: Floats) -> Floats:
    """Towards the nearer bound, so that the controller has room to answer."""
    (least, greatest), drive = plant.drive.bounds, plant.drive
    usual = np.abs(np.nan_to_num(earlier, posinf=0, neginf=0)).max(axis=0)
    usual = np.where(usual > 0, usual, drive.effort.diagonal() ** -0.5)
    sizes = _LOAD * np.where(np.isfinite(greatest - least), greatest - least, usual)
    rooms = np.array([controls - least, greatest - controls])
    sizes = np.where(drive.clipped, np.minimum(sizes, rooms.min(axis=0)), sizes)
    return np.asarray(np.nan_to_num(np.where(rooms[0] <= rooms[1], -sizes, sizes)))

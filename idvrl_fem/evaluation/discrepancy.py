"""How two discretizations of one problem differ, under one controller and the same noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.evaluation.rollouts import Case, mean_and_error
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import Controller, roll_out
from idvrl_fem.runtime.arrays import Batch, Floats, Ints, Sparse, evenly_chosen
from idvrl_fem.simulation.goals import Goal
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_BATCHES, _FRAMES, _FILMED = 3, 21, 4
_NEGLIGIBLE, _UNSTABLE = 1e-4, 5.0


@dataclass(frozen=True)
class Difference:
    """As a share of the objective, or of the fields' variation if nothing has a cost."""

    share: float
    error: float = 0.0


@dataclass(frozen=True)
class Source:
    """Where the fields differ most, and the target whose cost does."""

    field: str
    place: Floats
    t: float
    target: str | None


class _Record(NamedTuple):
    """Of a first batch. The `film` is shaped (times, fields, nodes, rollouts)."""

    objectives: Floats
    film: Floats
    costs_by_target: Floats


@dataclass(frozen=True)
class Pair:
    """`transfer` takes a field at the nodes of `other` to those of `own`."""

    own: FieldSimulator
    other: FieldSimulator
    case: Case
    seed: int
    transfer: Callable[[], Sparse]

    @property
    def has_cost(self) -> bool:
        return bool(self.own.plant.cost.targets or self.own.plant.cost.functional)

    def difference(self, size: float, for_source: bool = False) -> Difference:
        """`size` is that of the objective. The share is infinite if only `other` blows up.

        With `for_source`, it keeps what `source` needs, which then runs nothing again.
        """
        if not self.has_cost:
            return Difference(self._of_the_fields())
        gaps = np.zeros(0)
        for batch in range(_MOST_BATCHES):
            if for_source and batch == 0:
                own, other = (it.objectives for it in self._records)
            else:
                both = self.own, self.other
                own, other = (objectives(it, self.case, self.seed, batch) for it in both)
            if (np.isfinite(own) & ~np.isfinite(other)).mean() > 0.25:
                return Difference(math.inf)
            gaps = np.append(gaps, (own - other)[np.isfinite(own - other)] / size)
            share, error = mean_and_error(gaps)
            if self.own.is_deterministic:
                return Difference(abs(share))
            if not error > max(abs(share) / 3, _NEGLIGIBLE):
                break
        return Difference(abs(share), error)

    def _of_the_fields(self) -> float:
        """Of the worst one that has a rate, beside how much it varies in time or in space."""
        (own, other), plant = self._films(), self.own.plant
        volumes = plant.display.volumes[:, None] / plant.display.volumes.sum()
        has_rate = abs(plant.display.extension) @ plant.dynamics.evolving
        rows = has_rate.reshape(own.shape[1], -1).any(axis=1)

        def norms(values: Floats) -> Floats:
            squares = (volumes * values**2).sum(axis=(0, 2, 3))[rows]
            return np.asarray(np.sqrt(squares.sum() if plant.numerics.is_flow else squares))

        means = (volumes * own).sum(axis=2, keepdims=True)
        sizes = np.maximum(norms(own - own[0]), norms(own - means)) + 1e-9 * norms(own) + 1e-300
        share = float(np.max(norms(other - own) / sizes))
        return math.inf if np.isfinite(own).all() and math.isnan(share) else share

    def source(self) -> Source:
        own, other = self._films()
        plant, sizes = self.own.plant, np.ptp(np.nan_to_num(own), axis=(0, 2, 3), keepdims=True)
        gaps = np.nan_to_num(np.abs(other - own) / sizes.clip(min=1e-300)).mean(axis=3)
        frame, field, node = np.unravel_index(gaps.argmax(), gaps.shape)
        t, targets = float(self._periods[frame] * plant.period), plant.cost.targets
        costs = np.nan_to_num(np.subtract(*(it.costs_by_target for it in self._records)))
        target = targets[np.abs(costs).argmax()].name if targets else None
        return Source(plant.display.fields[field], plant.display.nodes[node], t, target)

    @property
    def _periods(self) -> Ints:
        return evenly_chosen(self.own.steps + 1, _FRAMES)

    @cached_property
    def _records(self) -> tuple[_Record, _Record]:
        return self._record(self.own), self._record(self.other)

    def _films(self) -> tuple[Floats, Floats]:
        """Both on the nodes of `own`."""
        (own, other), transfer = self._records, self.transfer()
        return own.film, np.array([[transfer @ it for it in frame] for frame in other.film])

    def _record(self, simulator: FieldSimulator) -> _Record:
        plant, backend, periods, frames = simulator.plant, simulator.backend, self._periods, []
        goals = [Goal(part, plant, backend) for part in plant.cost.targets]
        steer, totals = self.case.on(simulator, LANES), np.zeros(len(goals))

        def take(step: int) -> None:
            if step in periods:
                frames.append(plant.display.nodal_values(simulator.states(count=_FILMED)))

        def filming(step: int, observation: Batch) -> Batch:
            take(step)
            return steer(step, observation)

        def add(state: Batch, context: StepContext) -> None:
            for k, goal in enumerate(goals):
                if share := goal.part.shares[round(context.t / plant.time_step)] * plant.time_step:
                    rates = backend.to_numpy(goal.rate_of_cost(state, context))
                    totals[k] += share * np.nansum(rates) / max(1, (~np.isnan(rates)).sum())

        watched = simulator.watched_by(add) if goals[1:] else simulator
        found = _pair_means(watched, filming, self.seed, 0)
        take(simulator.steps)
        return _Record(found, np.array(frames), totals)


def objectives(simulator: FieldSimulator, case: Case, seed: int, batch: int = 0) -> Floats:
    """Of one batch, as means over each mirrored pair."""
    return _pair_means(simulator, case.on(simulator, LANES), seed, batch)


def _pair_means(simulator: FieldSimulator, controller: Controller, seed: int, batch: int) -> Floats:
    numbers = range(batch * LANES, (batch + 1) * LANES)
    found = roll_out(simulator, controller, seed, numbers).objectives
    return np.asarray(found.reshape(-1, 2).mean(axis=1))


def is_stable(simulator: FieldSimulator, case: Case) -> bool:
    """Whether a small change of the start stays small. Otherwise inputs cannot be replayed."""
    start, ends = simulator.starts[:, :1], []
    change = (
        1e-6 * (np.abs(start).max() or 1.0) * (1 + np.random.default_rng(0).random(start.shape))
    )
    for states in (start, start + change * simulator.plant.dynamics.evolving[:, None]):
        moved = simulator.with_parts_of(simulator.plant, states)
        roll_out(moved, case.on(moved, 2), 0, range(2))
        ends.append(moved.states())
    return bool(np.abs(ends[1] - ends[0]).max() < _UNSTABLE * change.max())

"""How two discretizations of one problem differ, under one controller and the same noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from idvrl_fem.compute.lanes import LANES
from idvrl_fem.evaluation.rollouts import Case, mean_and_error
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import roll_out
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

    def difference(self, size: float) -> Difference:
        """`size` is that of the objective. The share is infinite if only `other` blows up."""
        if not self.has_cost:
            return Difference(self._of_the_fields())
        gaps = np.zeros(0)
        for batch in range(_MOST_BATCHES):
            own, other = (
                objectives(it, self.case, self.seed, batch) for it in (self.own, self.other)
            )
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
        costs = np.nan_to_num(self._costs(self.own) - self._costs(self.other))
        target = targets[np.abs(costs).argmax()].name if targets else None
        return Source(plant.display.fields[field], plant.display.nodes[node], t, target)

    @property
    def _periods(self) -> Ints:
        return evenly_chosen(self.own.steps + 1, _FRAMES)

    def _films(self) -> tuple[Floats, Floats]:
        """Both are shaped (times, fields, nodes, rollouts), on the nodes of `own`."""
        own, other, transfer = self._film(self.own), self._film(self.other), self.transfer()
        return own, np.array([[transfer @ it for it in frame] for frame in other])

    def _film(self, simulator: FieldSimulator) -> Floats:
        frames, steer, periods = [], self.case.on(simulator, _FILMED), self._periods

        def take(step: int) -> None:
            if step in periods:
                frames.append(simulator.plant.display.nodal_values(simulator.states()))

        def filming(step: int, observation: Batch) -> Batch:
            take(step)
            return steer(step, observation)

        roll_out(simulator, filming, self.seed, range(_FILMED))
        take(simulator.steps)
        return np.array(frames)

    def _costs(self, simulator: FieldSimulator) -> Floats:
        """By target."""
        plant, backend = simulator.plant, simulator.backend
        goals = [Goal(part, plant, backend) for part in plant.cost.targets]
        totals = np.zeros(len(goals))

        def add(state: Batch, context: StepContext) -> None:
            for k, goal in enumerate(goals):
                if share := goal.part.shares[round(context.t / plant.time_step)] * plant.time_step:
                    rates = backend.to_numpy(goal.rate_of_cost(state, context))
                    totals[k] += share * np.nansum(rates) / max(1, (~np.isnan(rates)).sum())

        if goals[1:]:
            objectives(simulator.watched_by(add), self.case, self.seed)
        return totals


def objectives(simulator: FieldSimulator, case: Case, seed: int, batch: int = 0) -> Floats:
    """Of one batch, as means over each mirrored pair."""
    numbers = range(batch * LANES, (batch + 1) * LANES)
    found = roll_out(simulator, case.on(simulator, LANES), seed, numbers).objectives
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

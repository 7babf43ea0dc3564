"""Paired rollouts: two share the plant's noise, and the second also gets the learner's own."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.rollout.statistics import sound_rollouts
from idvrl_fem.runtime.arrays import Bools, Floats


@dataclass(frozen=True)
class Trajectories:
    """Arrays shaped (steps, rollouts, ...). `components` also has the state after the last step."""

    components: Floats
    wanted: Floats
    controls: Floats
    state_costs: Floats
    costs: Floats
    errors: Floats

    def cut(self, steps: int, rollouts: Any) -> "Trajectories":
        parts = [getattr(self, field.name) for field in fields(self)]
        return Trajectories(
            parts[0][: steps + 1, rollouts], *(part[:steps, rollouts] for part in parts[1:])
        )


@dataclass(frozen=True)
class PairedRollouts:
    """The exploration noise of `explored` was the standard `normals` times `spread`."""

    plain: Trajectories
    explored: Trajectories
    normals: Floats
    spread: Floats

    def horizon(self, growth: float) -> int:
        gaps = np.square(self.explored.components[1:] - self.plain.components[1:]).sum(axis=2)
        return min(
            horizon(trajectories.costs, gaps, growth)
            for trajectories in (self.plain, self.explored)
        )

    def sound(self, steps: int) -> Bools:
        """Leave out pairs that blew up within these steps."""
        sizes = np.abs(self.plain.costs[:steps]).sum(axis=0)
        sizes += np.abs(self.explored.costs[:steps]).sum(axis=0)
        for trajectories in (self.plain, self.explored):
            sizes[~np.isfinite(trajectories.components[steps]).all(axis=1)] = np.nan
        return sound_rollouts(sizes) & (steps > 0)

    def cut(self, steps: int, sound: Bools) -> "PairedRollouts":
        kept = slice(None) if sound.all() else sound
        both = (trajectories.cut(steps, kept) for trajectories in (self.plain, self.explored))
        return PairedRollouts(next(both), next(both), self.normals[:steps, kept], self.spread)


def horizon(costs: Floats, gaps: Floats, growth: float) -> int:
    """The steps before a growing mode drowns all else, or a quarter of the rollouts blow up.

    That is when both the cost and the squared gap within a pair are `growth` times what they were
    at half the time. The cost alone also jumps with a target, and the gap alone after a delay.
    """
    steps = np.arange(len(costs))
    sizes = np.nan_to_num(np.abs([costs, gaps]), nan=np.inf, posinf=np.inf)
    peaks = np.maximum.accumulate(np.quantile(sizes, 0.75, axis=2, method="higher"), axis=1)
    halves = peaks[:, steps // 2]
    has_grown = ((peaks > growth * halves) & (halves > 0)).all(axis=0) & (
        steps >= constants.SHORTEST_HORIZON
    )
    # A plant at rest shows no growth in its cost. Then it counts if the gap's is exponential.
    first, *later = np.diff(np.log(peaks[1, np.outer([1, 2, 3, 4], steps) // 4] + 1e-300), axis=0)
    is_even = np.all([np.abs(it - first) < 0.3 * first for it in later], axis=0)
    has_grown |= is_even & (2 * first > math.log(growth))
    ends = has_grown | np.isinf(peaks).any(axis=0)
    return int(ends.argmax()) if ends.any() else len(costs)

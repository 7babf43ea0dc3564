"""The values of a plant's ranges, in each rollout and step."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from idvrl_fem.compute.host import Host
from idvrl_fem.plant.parts import Range
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.simulation.draws import Draws, Layout, Stream


def corner_levels(ranges: list[Range]) -> Floats:
    """A few plants that span the hidden ranges, as levels from 0 to 1. NaN is drawn as usual."""
    hidden = [
        k for k, it in enumerate(ranges) if it.least < it.greatest and not (it.seen or it.jumps)
    ]
    if len(hidden) > 3:
        halves = np.tile([[1.0], [1.0], [-1.0], [-1.0]], len(hidden))
        halves = np.random.default_rng(0).permuted(halves, axis=0)
    else:
        halves = np.array(list(itertools.product([1.0, -1.0], repeat=len(hidden))))
        halves = halves[: len(halves) // 2]
    signs = [side * row for row in halves for side in (1, -1)]
    signs += [np.zeros(len(hidden))] * (len(hidden) < 3)
    levels = np.full((len(signs), len(ranges)), np.nan)
    levels[:, hidden] = (1 + np.array(signs)) / 2
    return levels


@dataclass(frozen=True, eq=False)
class ParameterLaw:
    """The `ranges` to draw from. With `variants`, the pairs of rollouts take those in turn.

    `given` stands in for all draws: from a period to the values, a column for each rollout.
    """

    ranges: list[Range]
    variants: Floats | None = None
    given: Callable[[int], Floats] | None = None


class ParameterDraws:
    """Of one batch. The two rollouts of a pair share them."""

    def __init__(
        self, law: ParameterLaw, layout: Layout, steps: int, seed: int, first_rollout: int
    ) -> None:
        self._width, self._given, variants = layout.width, law.given, law.variants
        rows, width = sum(1 + 2 * part.jumps for part in law.ranges), layout.width
        draws = Draws(Host(np.float64), layout, rows, Stream.RANGES)
        draws.seed(seed, first_rollout)
        even = ndtr(draws.at(0)).repeat(1 + layout.paired, axis=1)[:, :width]
        self._courses = []
        for k, part in enumerate(law.ranges):
            levels, jumps, even = np.split(even, [1 + part.jumps, 1 + 2 * part.jumps])
            levels = (0.5 + (levels - 0.5) / (1 - part.at_the_ends)).clip(0, 1)
            if variants is not None and not np.isnan(variants[0, k]):
                levels = variants[None, (first_rollout + np.arange(width)) // 2 % len(variants), k]
            times = steps * part.jumps_within * jumps
            self._courses.append((part.least + (part.greatest - part.least) * levels, times))
        self._constant: Floats | None = None
        if not (law.given or any(part.jumps for part in law.ranges)):
            self._constant = self.at(0)

    def at(self, step: int) -> Floats:
        """The same array each time, if nothing jumps."""
        if self._constant is not None:
            return self._constant
        columns = np.arange(self._width)
        if self._given:
            values = self._given(step)
            return values[:, columns % values.shape[1]]
        return np.array(
            [levels[(jumps < step).sum(axis=0), columns] for levels, jumps in self._courses]
        )

"""The harder task that a regulator trains on, so that it holds for good and at the corners."""

from dataclasses import replace

import numpy as np

from idvrl_fem.plant.cost import Cost
from idvrl_fem.plant.plant import Plant

_LAST_WEIGHT = 30.0
_AT_THE_ENDS = 0.5


def prolonged(plant: Plant, factor: int, is_stern: bool) -> Plant:
    """For a task that does not change in time, over `factor` times its duration.

    The first transient would drown an offset or a slow oscillation, and even draws seldom meet a
    corner. So a stern task counts later errors for more, and often draws the ranges' very ends.
    """
    lateness = np.linspace(-1 / (factor - 1), 1, factor * plant.steps).clip(min=0)
    weights = _LAST_WEIGHT ** (is_stern * lateness)
    targets = [
        replace(it, shares=np.tile(it.shares, factor) * weights) for it in plant.cost.targets
    ]
    cost = Cost(targets, plant.size, plant.time_step, plant.cost.functional)
    ranges = [
        replace(it, at_the_ends=_AT_THE_ENDS, jumps_within=1.5 / factor)
        if is_stern
        else replace(it, jumps=factor * it.jumps)
        for it in plant.ranges
    ]
    return replace(plant, steps=factor * plant.steps, cost=cost, ranges=ranges)

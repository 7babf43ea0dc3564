"""The tasks that a regulator trains on: a shorter one, or a harder one."""

import math
from dataclasses import replace

import numpy as np

from idvrl_fem.plant.cost import Cost
from idvrl_fem.plant.plant import Plant

_LAST_WEIGHT = 30.0
_AT_THE_ENDS = 0.5


def shortened(plant: Plant, periods: int) -> Plant:
    """For a task that does not change in time. Its ranges jump about as often as before."""
    steps = periods * plant.drive.hold
    targets = [replace(it, shares=it.shares[:steps]) for it in plant.cost.targets]
    cost = Cost(targets, plant.size, plant.time_step, plant.cost.functional)
    ranges = [replace(it, jumps=math.ceil(it.jumps * steps / plant.steps)) for it in plant.ranges]
    return replace(plant, steps=steps, cost=cost, ranges=ranges)


def prolonged(plant: Plant, factor: int, weighs_late_errors: bool) -> Plant:
    """For a task that does not change in time, over `factor` times its duration.

    The first transient would drown an offset or a slow oscillation, and even draws seldom meet a
    corner. So later errors may count for more, and the ranges' very ends be drawn often.
    """
    lateness = np.linspace(-1 / (factor - 1), 1, factor * plant.steps).clip(min=0)
    weights = _LAST_WEIGHT ** (weighs_late_errors * lateness)
    targets = [
        replace(it, shares=np.tile(it.shares, factor) * weights) for it in plant.cost.targets
    ]
    cost = Cost(targets, plant.size, plant.time_step, plant.cost.functional)
    ranges = [
        replace(it, at_the_ends=_AT_THE_ENDS, jumps_within=1.5 / factor)
        if weighs_late_errors
        else replace(it, jumps=factor * it.jumps)
        for it in plant.ranges
    ]
    return replace(plant, steps=factor * plant.steps, cost=cost, ranges=ranges)

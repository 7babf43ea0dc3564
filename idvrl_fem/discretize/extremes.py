"""How small and how large a coefficient may get."""

import numpy as np

from idvrl_fem.discretize.points import StateAtPoints
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.formula import parse
from idvrl_fem.model.intervals import Interval, bounds_of
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient
from idvrl_fem.runtime.arrays import Floats

_SPANS = 16  # Interval arithmetic overestimates less on short ones.


def intervals_of(problem: Problem) -> dict[str, Interval]:
    """Of the inputs and the ranges."""
    found = {name: Interval(it.min, it.max) for name, it in problem.ranges.items()}
    for name, row in problem.input_rows.items():
        part = problem.actuators[row]
        least, greatest = part.min, part.max
        found[name] = Interval(
            -np.inf if least is None else least, np.inf if greatest is None else greatest
        )
    return found


def extremes_of(value: Coefficient, problem: Problem, at: StateAtPoints) -> tuple[Floats, Floats]:
    """At each point: over all times, inputs and ranges, and all values of the fields in `at`."""
    if isinstance(value, dict):
        numbers = at.entries(value)[:, 0].astype(int)
        each = np.array([extremes_of(it, problem, at) for it in value.values()])
        low, high = each[numbers, :, np.arange(len(numbers))].T
        return low, high
    zeros = 0 * at.coefficient("x")[:, 0]
    if not isinstance(value, str):
        return zeros + value, zeros + value
    edges, formula = np.linspace(0, problem.duration, _SPANS + 1), parse(value)
    boxes = intervals_of(problem) | {"t": Interval(edges[None, :-1], edges[None, 1:])}
    for name in formula.variables - set(boxes):
        own = at.variable(name)[:, :1]
        boxes[name] = Interval(own, own) if name in set(AXES) else Interval(own.min(), own.max())
    low, high, _ = map(np.atleast_2d, bounds_of(formula, boxes))
    return zeros + np.nan_to_num(low.min(axis=1)), zeros + np.nan_to_num(high.max(axis=1))

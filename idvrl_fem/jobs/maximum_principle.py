"""Say when a field passes a level that its equation cannot take it past.

Diffusion and transport make no new extreme. So a field stays above a level that it starts above, if
nothing takes anything out of it at that level. The same holds below a level.
"""

from collections.abc import Iterator

import numpy as np

from idvrl_fem.discretize.unknowns import fields_under
from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.mesh.mesh import AXES
from idvrl_fem.model.algebra import combined
from idvrl_fem.model.conditions import OnBoundary
from idvrl_fem.model.equations import Heat, System
from idvrl_fem.model.formula import Expression, parse
from idvrl_fem.model.intervals import Interval, bounds_of
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.values import Coefficient
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import roll_out
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number, place
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)
_NOTICEABLE, _LEVELS = 0.1, 33  # The first is a share of the field's whole range.
_SIGNS = np.array([1.0, -1.0])  # For the least values, and the greatest.


class _Extremes:
    """Of a rollout without noise. Each array's first axis is that of `_SIGNS`, and holds minima."""

    def __init__(self, simulator: FieldSimulator, case: Case) -> None:
        self._plant, self._backend = simulator.plant, simulator.backend
        quiet = simulator.nominal()
        quiet.reset(0, range(2))
        self.values = _SIGNS[:, None, None] * self._nodal(quiet.states()[:, 0])
        self.times, self.at_first = np.zeros_like(self.values), self.values.copy()
        self.inputs = np.full((2, len(quiet.values())), np.inf)
        roll_out(quiet.watched_by(self._take), case.on(quiet, 2), 0, range(2))

    def _nodal(self, state: Floats) -> Floats:
        return self._plant.display.nodal_values(state[:, None])[..., 0]

    def _take(self, state: Batch, context: StepContext) -> None:
        state, inputs = (self._backend.to_numpy(it[:, 0]) for it in (state, context.values))
        found = _SIGNS[:, None, None] * self._nodal(state)
        self.times[found < self.values] = context.t + self._plant.time_step
        np.fmin(self.values, found, out=self.values)
        np.fmin(self.inputs, np.outer(_SIGNS, inputs), out=self.inputs)


def _sources(problem: Problem, field: str) -> Iterator[tuple[str, Coefficient]]:
    """All that adds to a field but for the actuators' profiles, each with its name."""
    equation = problem.equation
    assert isinstance(equation, Heat | System)
    own = equation if isinstance(equation, Heat) else equation.unknowns[field]
    key, source = ("heating", own.heating) if isinstance(own, Heat) else ("source", own.source)
    yield key, combined("s - c * u", s=source, c=own.loss, u=field)
    for part in problem.conditions:
        if isinstance(part, OnBoundary) and field in fields_under(part, problem):
            yield f"{part.type_name} condition", part.inflow(field)


def warn_of_broken_bounds(
    problem: Problem, simulator: FieldSimulator, case: Case, under: str
) -> bool:
    """Returns whether any was. `under` tells the controller."""
    if type(problem.equation) not in (Heat, System):
        return False
    problem, seen, display = problem.expanded(), _Extremes(simulator, case), simulator.plant.display
    least, mesh = seen.values.min(axis=2), problem.mesh
    if not np.isfinite(least).all():
        return False
    rows = problem.input_rows | {
        it: k for k, it in enumerate(problem.ranges, len(problem.actuators))
    }
    boxes = {name: Interval(*_SIGNS * seen.inputs[:, row]) for name, row in rows.items()}
    boxes |= {
        name: Interval(*_SIGNS * it) for name, it in zip(display.fields, least.T, strict=True)
    }
    boxes |= dict(zip(AXES, map(Interval, mesh.lower, mesh.lower + mesh.extent), strict=False))
    boxes["t"] = Interval(0.0, problem.duration)
    is_given = display.is_given.reshape(len(display.fields), -1)
    for side, k in np.ndindex(least.shape):
        sign, field, values = _SIGNS[side], display.fields[k], seen.values[side, k]
        highest = min(seen.at_first[side, k].min(), values[is_given[k]].min(initial=np.inf))
        lowest = values.min() - _NOTICEABLE * least[:, k].sum() + 1e-4 * abs(highest)
        if not lowest < highest or _is_pushed(problem, display.profiles, field, sign, seen.inputs):
            continue
        levels = np.append(np.linspace(lowest, highest, _LEVELS), np.clip(0.0, lowest, highest))
        at, holds, terms = Interval(sign * levels, sign * levels), levels <= highest, []
        for name, source in _sources(problem, field):
            for entry in source.values() if isinstance(source, dict) else [source]:
                found = bounds_of(parse(Expression(entry)), boxes | {field: at})
                holds &= sign * found[side] >= 0
                terms += [name] * (isinstance(entry, str) and field in parse(entry).variables)
        if holds.any():
            node, lumped = values.argmin(), problem.training.lumped
            _log.warning(
                "not resolved: %s%s reaches %s at %s, t = %s, but its equation keeps it %s %s. %s",
                *(under, field, number(sign * values[node]), place(display.nodes[node])),
                number(seen.times[side, k, node]),
                *(("above", "below")[side], number(sign * levels[holds].max() + 0.0)),
                (
                    f"A step may be too long for the {' or the '.join(dict.fromkeys(terms))}: try "
                    f"time_step = {problem.time_step / 10:.12g} or less. Otherwise refine"
                    if terms
                    else "Refine"
                )
                + " the mesh there"
                + ", or give --lumped" * (not lumped),
            )
            return True
    return False


def _is_pushed(problem: Problem, profiles: Floats, field: str, sign: float, inputs: Floats) -> bool:
    """Whether some actuator's profile may have taken it farther to that side."""
    gain = problem.noise.gain
    for part, profile, ends in zip(problem.actuators, profiles, _SIGNS * inputs.T, strict=False):
        if part.has_profile and (part.field or problem.equation.forced[0]) == field and ends.any():
            effects = sign * np.outer(ends, profile)
            if (
                isinstance(gain, str)
                or gain < 0
                or effects.min() < -0.3 * np.abs(effects).max() * bool(part.region)
            ):
                return True
    return False

"""A log beside the problem: what drove the plant, and what the sensors read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from idvrl_fem.model.logs import Logged, read_log
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.limits import MAX_STEPS
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number

_log = Log(__name__)
_LONG_GAP, _LATE_START = 10, 0.05


@dataclass(frozen=True)
class Experiment:
    """Sample k is `values[k]`, of the reading `rows[k]` at `times[k]`.

    `controls` has each step's means, and `parameters` those of the ranges that were logged.
    """

    path: Path
    times: Floats
    rows: Ints
    values: Floats
    controls: Floats
    parameters: dict[str, Floats]

    @property
    def steps(self) -> int:
        return len(self.controls)


def experiment_of(
    path: Path, problem: Problem, plant: Plant, columns: Mapping[str, str]
) -> Experiment:
    names, actuators = plant.readings.names(), problem.actuator_names
    sensors = {name: row for row, name in enumerate(names) if name and plant.readings.live[row]}
    known = [*actuators, *sensors, *problem.ranges]
    for name in set(columns.values()) - {*known, "t"}:
        raise InputError(f"columns: {unknown_name('actuator, sensor or range', name, known)}")
    logged = read_log(path, known, columns, problem.units.get("time"))
    if not (read := [it for it in sensors if it in logged.columns]):
        raise InputError(
            f"{path}: no column has the name of a sensor, such as '{next(iter(sensors))}'. Give "
            "the sensors `names`, or say which column is which: --column TITLE=NAME. It has: "
            + ", ".join(logged.titles[:20])
        )
    times = _from_the_start(logged)
    if not 1 <= (steps := math.ceil(times[-1] / problem.time_step - 1e-6)) <= MAX_STEPS:
        raise InputError(
            f"{path}: it lasts {number(times[-1])}, which is {steps:,} time steps. Are its times "
            "in the problem's unit? `time` in [units] converts them"
        )
    for name in (it for it in actuators if it not in logged.columns):
        _log.warning("%s has no column for %s, which is taken to be at rest", path.name, name)
    edges = problem.time_step * np.arange(steps + 1)
    means = {
        name: _held(times, values, edges, f"{path.name}: {name}")
        for name, values in logged.columns.items()
        if name not in sensors
    }
    controls = np.tile(plant.drive.rest, (steps, 1))
    for k, name in enumerate(actuators):
        controls[:, k] = means.get(name, controls[:, k])
    rows, values = (
        np.array([sensors[it] for it in read]),
        np.array([logged.columns[it] for it in read]),
    )
    is_sound = np.isfinite(values)
    if (rails := plant.readings.rails) is not None:
        is_sound &= (values > rails[0, rows, None]) & (values < rails[1, rows, None])
    if not is_sound.any():
        raise InputError(f"{path}: no reading lies between the sensors' min and max")
    which, when = np.nonzero(is_sound)
    parameters = {name: it for name, it in means.items() if name in problem.ranges}
    return Experiment(path, times[when], rows[which], values[is_sound], controls, parameters)


def _from_the_start(logged: Logged) -> Floats:
    """A log that begins just after 0 has only missed its first rows."""
    times = logged.times
    if 0 <= times[0] <= max(2 * float(np.median(np.diff(times))), _LATE_START * np.ptp(times)):
        return times
    _log.info("%s begins at %s, which is taken as t = 0.", logged.path.name, number(times[0]))
    return np.asarray(times - times[0])


def _held(times: Floats, values: Floats, edges: Floats, what: str) -> Floats:
    """The means between the edges, where each value holds until the next."""
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    gaps = np.diff(times)
    if len(gaps) > _LONG_GAP:
        is_unknown = (gaps > _LONG_GAP * np.median(gaps)) & (np.diff(values) != 0)
        if is_unknown.any():
            _log.warning(
                "%s changes somewhere within a gap, from t = %s to %s. It is taken to change at "
                "the end",
                *(what, *map(number, times[is_unknown.argmax() :][:2])),
            )
    knots = np.concatenate([[0.0], times[1:], [max(edges[-1], times[-1])]])
    totals = np.append(0, np.cumsum(values * np.diff(knots)))
    return np.asarray(np.diff(np.interp(edges, knots, totals)) / np.diff(edges))

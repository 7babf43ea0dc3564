"""What a user may steer a simulation with, as controllers of a simulator."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from idvrl_fem.discretize.averages import step_means
from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.jobs.doubts import warn_of_tables
from idvrl_fem.model.algebra import substituted
from idvrl_fem.model.parameters import definitions_of
from idvrl_fem.model.problem import Problem
from idvrl_fem.model.tables import columns_of
from idvrl_fem.model.values import as_value, variables_of
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator
from idvrl_fem.rollout.rollouts import Controller, to_numpy
from idvrl_fem.runs.trained_policy import beyond_its_time
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.errors import InputError, unknown_name
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number

_log = Log(__name__)


def replay(controls: Floats) -> Case:
    """They are shaped (periods, rollouts, actuators), and more rollouts take them in turn."""

    def on(simulator: Simulator, count: int) -> Controller:
        return lambda step, _: controls[step, np.arange(count) // 2 % controls.shape[1]]

    return Case("replay", on)


def schedule(inputs: Mapping[str, Any] | Path, problem: Problem, plant: Plant) -> Case:
    """Each command is the mean of its formula over the period. Other actuators stay at rest."""
    names, periods = problem.actuator_names, plant.steps // plant.drive.hold
    if isinstance(inputs, Path):
        inputs = columns_of(inputs, names)
        if idle := [name for name in names if name not in inputs]:
            _log.warning("the log has no column for %s, which stays at rest", ", ".join(idle))
    controls, given = np.tile(plant.drive.rest, (periods, 1)), []
    for name, entry in inputs.items():
        if name not in names:
            raise InputError(unknown_name("actuator", str(name), names))
        try:
            given.append(as_value(entry))
        except ValueError as error:
            raise InputError(f"the input '{name}': {error}") from None
        value = substituted(given[-1], definitions_of(problem.parameters))
        for other in variables_of(value) - {"t"}:
            raise InputError(f"the input '{name}' may depend only on t, and not on {other}")
        means = np.array(list(map(step_means(value, plant.period), range(periods))))
        if not np.isfinite(means).all():
            t = plant.period * np.isfinite(means).argmin()
            raise InputError(f"the input '{name}' is not finite after t = {t:g}")
        controls[:, [it == name for it in names]] = means[:, None]
    warn_of_tables(given, problem.duration)
    bounded = controls.clip(*plant.drive.bounds)
    for name, asked, got in zip(names, controls.T, bounded.T, strict=True):
        if name in inputs and (gaps := np.abs(asked - got)).max() > 1e-6 * np.abs(asked).max():
            _log.warning(
                "the input '%s' asks for %s at t = %g, and is held to its bound of %s",
                *(name, number(asked[gaps.argmax()]), plant.period * gaps.argmax()),
                number(got[gaps.argmax()]),
            )
    return replay(np.where([it in inputs for it in names], bounded, controls)[:, None])


def of_function(function: Callable[[Floats, float], Any], plant: Plant) -> Case:
    """It gets a copy of the readings, and its controls are held to their bounds."""

    def on(simulator: Simulator, count: int) -> Controller:
        def steer(step: int, observation: Batch) -> Floats:
            readings, t = np.array(to_numpy(observation), dtype=float), step * plant.period
            found, shape = function(readings, t), (count, plant.drive.count)
            try:
                controls = np.array(
                    found.detach().cpu() if hasattr(found, "detach") else found, float
                )
                if controls.shape[:1] == (count,) and controls.size == count * shape[1]:
                    controls = controls.reshape(shape)
                elif controls.size not in (1, shape[1]):
                    raise ValueError
                controls = np.broadcast_to(
                    controls.reshape(-1, min(controls.size, shape[1])), shape
                )
            except (TypeError, ValueError):
                given = getattr(found, "shape", type(found).__name__)
                raise InputError(
                    f"the controller must return controls shaped (rollouts, actuators), {shape}, "
                    f"and not {given}"
                ) from None
            is_sound = np.isfinite(readings.reshape(count, -1)).all(axis=1)
            if np.isnan(controls[is_sound]).any():
                raise InputError(f"the controller returned NaN or None at t = {t:g}")
            return np.asarray(controls.clip(*plant.drive.bounds))

        return steer

    return Case("function", on)


def check_fit(policy: Policy, period: float | None, problem: Problem, plant: Plant) -> None:
    """Whether a policy that acted with this period can run here."""
    if period and not np.isclose(problem.period, period, rtol=1e-6, atol=0):
        raise InputError(
            f"the policy acts every {period:g}, and this problem every {problem.period:g}"
        )
    if (plant.readings.shape, plant.drive.count) != (policy.mean.shape, len(policy.offset)):
        raise InputError(
            f"the policy has {len(policy.offset)} actuators and sees "
            f"{tuple(policy.mean.shape)}, but on this mesh there are {plant.drive.count} "
            f"and {plant.readings.shape}. Use a mesh of the same shape"
        )
    if policy.time_input and problem.duration > 1.001 * policy.duration:
        _log.warning("%s", beyond_its_time(policy))

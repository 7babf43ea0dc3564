"""The margins of a policy and of the PI loops, at the worst corner of the ranges."""

import math
from typing import Any

import numpy as np

from idvrl_fem.evaluation.margins.controllers import PolicyRegulator, Regulator, can_be_linearised
from idvrl_fem.evaluation.margins.linearising import Linearisation
from idvrl_fem.evaluation.margins.state_space import (
    StateSpace,
    loop_of,
    margins_of,
    spectral_radius,
)
from idvrl_fem.evaluation.margins.trial import Point, Trial
from idvrl_fem.evaluation.pi_loops import Loop, PiLoops
from idvrl_fem.plant.plant import Plant
from idvrl_fem.policy.policy import Policy
from idvrl_fem.runtime.arrays import Arrays, Floats
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_ACTUATORS = 64


@np.errstate(all="ignore")
def margins_and_steps(
    simulator: FieldSimulator, policy: Policy, loops: list[Loop]
) -> tuple[dict[str, Any] | None, Arrays]:
    """The summary's `margins`, and arrays of the step responses and of the linear models."""
    if simulator.plant.drive.count > _MOST_ACTUATORS or not can_be_linearised(policy):
        return None, {}
    trial = Trial(simulator)
    regulators: list[Regulator] = [PolicyRegulator(policy)]
    regulators += [PiLoops(trial.simulator, loops)] if loops else []
    outcomes, linearisation = [*map(trial.run, regulators)], Linearisation(trial.plain)
    arrays = {"steps.times": trial.times, "steps.load": trial.load}
    arrays |= {
        "steps.targets": np.array(trial.targets, dtype=int),
        "steps.wanted": outcomes[0].wanted,
    }
    arrays["steps.has_set_point"] = np.array([trial.has_set_point], dtype=int)
    for key in ("values", "controls"):
        arrays[f"steps.{key}"] = np.array([getattr(it, key) for it in outcomes], dtype=np.float32)
    accounts = []
    for regulator, outcome in zip(regulators, outcomes, strict=True):
        each = zip(outcome.points, trial.places.T, strict=True)
        models = [_models(linearisation, regulator, *it) for it in each]
        account = _worst(models, outcome.points, trial.places, simulator.plant)
        accounts.append(account and account | {"step_errors": trial.errors(outcome)})
        if regulator is regulators[0] and models[0]:
            arrays |= _stored(*models[0], outcome.points[0], simulator.plant)
    own, *others = accounts
    return own and own | {"pi": others[0] if others else None}, arrays


def _is_finite(point: Point) -> bool:
    return all((np.abs(it) < 1e30).all() for it in point)


def _models(
    linearisation: Linearisation, regulator: Regulator, point: Point, ranges: Floats
) -> tuple[StateSpace, StateSpace] | None:
    plant = linearisation.about(point.state, point.inputs, ranges) if _is_finite(point) else None
    return plant and (plant, regulator.linearised(*point[2:]))


def _worst(
    models: list[tuple[StateSpace, StateSpace] | None],
    points: list[Point],
    places: Floats,
    plant: Plant,
) -> dict[str, Any] | None:
    """None if some corner has no linear model."""

    def where(k: Any) -> dict[str, float]:
        each = zip(plant.ranges, places[:, k].tolist(), strict=True)
        return {it.name: value for it, value in each if it.least < it.greatest}

    if any(own is None and _is_finite(it) for own, it in zip(models, points, strict=True)):
        return None
    loops = [it and loop_of(*it) for it in models]
    found = np.array([margins_of(it) if it else [math.nan] * 3 for it in loops])
    if np.isnan(found[:, 0]).any():
        radii = np.array([spectral_radius(it) if it else math.inf for it in loops])
        return {
            "stable": False,
            "gain": None,
            "delay": None,
            "gain_at": where(radii.argmax()),
            "doubling_time": plant.period / math.log2(radii.max()) or None,
        }
    least, greatest, delays = found.T
    return {
        "stable": True,
        "gain": [float(least.max()), float(greatest.min())],
        "delay": float(delays.min()) * plant.period,
        "gain_at": where(np.maximum(least, 1 / greatest).argmax()),
        "delay_at": where(delays.argmin()),
        "period": plant.period,
        "own_delay": plant.drive.delay * plant.time_step,
    }


def _stored(model: StateSpace, controller: StateSpace, point: Point, plant: Plant) -> Arrays:
    """An observation ends with a whole field for each set-point. Those become one input each."""
    each, count = math.prod(plant.readings.shape[1:]), sum(it.seen for it in plant.ranges)
    sensors = len(point.observation) - each * count

    def joined(matrix: Floats) -> Floats:
        return np.hstack(
            [matrix[:, :sensors], matrix[:, sensors:].reshape(len(matrix), count, each).sum(2)]
        )

    systems = {
        "plant": model._replace(C=model.C[:sensors], D=model.D[:sensors]),
        "controller": controller._replace(B=joined(controller.B), D=joined(controller.D)),
    }
    arrays = {
        f"{name}.{key}": it for name, own in systems.items() for key, it in own._asdict().items()
    }
    seen = np.split(point.observation, [sensors])
    return arrays | {"point.u0": point.controls, "point.y0": seen[0], "point.r0": seen[1][::each]}

"""What a job takes from an earlier run: its policy, its settings and its learned places."""

import math
from copy import deepcopy
from typing import Any

from torch import nn

from idvrl_fem.learning.paired.warm_start import Earlier
from idvrl_fem.learning.settings import LearnerSettings
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runs import folder
from idvrl_fem.runs.curve import Curve
from idvrl_fem.runs.run import StoredRun, result_file
from idvrl_fem.runs.storage import read_arrays, read_json
from idvrl_fem.runs.trained_policy import restore_policy
from idvrl_fem.runtime.errors import InputError


def with_learned_places(problem: Problem, run: StoredRun) -> Problem:
    if not problem.has_movable_parts or len((own := run.problem).actuators) != len(
        problem.actuators
    ):
        return problem
    actuators = [
        part.replace(center=learned.center) if part.movable and learned.movable else part
        for part, learned in zip(problem.actuators, own.actuators, strict=True)
    ]
    moves = problem.sensors.movable and own.sensors.movable
    sensors = problem.sensors.replace(points=own.sensors.points) if moves else problem.sensors
    return problem.replace(actuators=actuators, sensors=sensors)


def inherited_settings(problem: Problem, run: StoredRun) -> dict[str, Any]:
    """The form of its policy, as far as the problem leaves that open."""
    then, own = read_json(result_file(run, folder.RECORD))["training"], problem.training
    open_ones = {"policy": own.policy == "auto", "time_input": own.time_input is None}
    return {key: then[key] for key, is_open in open_ones.items() if is_open and key in then}


def policy_to_start_from(
    run: StoredRun, network: nn.Module | None, plant: Plant, settings: LearnerSettings
) -> Earlier:
    if not settings.explores:
        raise InputError("start_from needs the default --update and --inner-product")
    path = result_file(run, folder.POLICY)
    is_own = read_arrays(path)[1]["network"] == "custom"
    policy, arrays, _ = restore_policy(path, deepcopy(network) if is_own else None)
    theirs = tuple(policy.mean.shape), len(policy.offset)
    if theirs != (plant.readings.shape, plant.drive.count):
        raise InputError(
            f"the policy of {run.path} sees {theirs[0]} and has {theirs[1]} actuators, where this "
            f"problem has {plant.readings.shape} and {plant.drive.count}. To start from it, keep "
            "the sensors, the set-points and the number of actuators"
        )
    curve = Curve.stored(arrays)
    return Earlier(policy, (curve.standing or curve.history or [math.nan])[-1])

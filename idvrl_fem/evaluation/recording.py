"""One batch of independent rollouts, with all that was read and done in it."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.evaluation.sample import Camera
from idvrl_fem.plant.plant import Plant
from idvrl_fem.rollout.rollouts import roll_out, to_numpy
from idvrl_fem.runtime.arrays import Arrays, Batch, Floats, Ints, evenly_spaced
from idvrl_fem.runtime.limits import check_memory
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_FIELD_VALUES = 10_000_000


@dataclass(frozen=True)
class Recording:
    """`film` is the `Camera`'s. The rest has the rollouts first.

    `readings` are those before each period and at the end.
    """

    film: Arrays
    readings: Floats
    controls: Floats
    objectives: Floats


def _kept_steps(plant: Plant) -> Ints:
    room = max(4, _MOST_FIELD_VALUES // len(plant.display.fixed))
    return evenly_spaced(plant.steps // plant.drive.hold, room)


def check_room(plant: Plant, rollouts: int, keep_fields: bool) -> None:
    periods, each = plant.steps // plant.drive.hold, len(plant.readings.offset)
    check_memory(
        8.0 * rollouts * (periods + 1) * (each + 4 * plant.drive.count + 2),
        f"{each:,} readings in {rollouts:,} rollouts of {periods:,} periods",
        "use fewer --rollouts, or fewer [sensors]",
    )
    check_memory(
        keep_fields * 32.0 * rollouts * len(_kept_steps(plant)) * len(plant.display.fixed),
        f"the fields of {rollouts:,} rollouts",
        "use fewer rollouts, or leave keep_fields out: the mean and the deviation need none",
    )


def record(
    simulator: FieldSimulator, case: Case, seed: int, rollouts: int, keep_fields: bool = False
) -> Recording:
    simulator, periods = simulator.unpaired(), simulator.steps
    camera = Camera(simulator, _kept_steps(simulator.plant), rollouts if keep_fields else 1)
    readings = np.empty((rollouts, periods + 1, *simulator.observation_shape))
    controls = np.empty((rollouts, periods, len(simulator.gram)))
    steer = case.on(simulator, rollouts)

    def take(step: int, observation: Batch) -> None:
        readings[:, step] = to_numpy(observation)
        if step:
            controls[:, step - 1] = simulator.commands().T

    def recording(step: int, observation: Batch) -> Batch:
        take(step, observation)
        camera(step)
        return steer(step, observation)

    done = roll_out(simulator, recording, seed, range(rollouts))
    take(periods, done.final)
    return Recording(camera.film(), readings, controls, done.objectives)

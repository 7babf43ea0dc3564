"""One batch of independent rollouts, with all that was read and done in it."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.plant.plant import Plant
from idvrl_fem.rollout.rollouts import roll_out, to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.limits import check_memory
from idvrl_fem.simulation.simulator import FieldSimulator

_MOST_FIELD_VALUES = 20_000_000


@dataclass(frozen=True)
class Recording:
    """`states` are the first rollout's, in columns, at `times`.

    The rest has the rollouts first. `readings` are those before each period and at the end.
    """

    times: Floats
    states: Floats
    readings: Floats
    controls: Floats
    objectives: Floats


def check_room(plant: Plant, rollouts: int) -> None:
    periods, each = plant.steps // plant.drive.hold, len(plant.readings.offset)
    check_memory(
        8.0 * rollouts * (periods + 1) * (each + 4 * plant.drive.count + 2),
        f"{each:,} readings in {rollouts:,} rollouts of {periods:,} periods",
        "use fewer --rollouts, or fewer [sensors]",
    )


def record(simulator: FieldSimulator, case: Case, seed: int, rollouts: int) -> Recording:
    simulator, periods = simulator.unpaired(), simulator.steps
    every = -(-periods * len(simulator.plant.display.fixed) // _MOST_FIELD_VALUES)
    kept = np.unique([*range(0, periods, every), periods])
    readings = np.empty((rollouts, periods + 1, *simulator.observation_shape))
    controls, states = np.empty((rollouts, periods, len(simulator.gram))), []
    steer = case.on(simulator, rollouts)

    def take(step: int, observation: Batch) -> None:
        readings[:, step] = to_numpy(observation)
        if step:
            controls[:, step - 1] = simulator.commands().T
        if step % every == 0 or step == periods:
            states.append(simulator.states(count=1))

    def recording(step: int, observation: Batch) -> Batch:
        take(step, observation)
        return steer(step, observation)

    done = roll_out(simulator, recording, seed, range(rollouts))
    take(periods, done.final)
    return Recording(
        kept * simulator.time_step, np.hstack(states), readings, controls, done.objectives
    )

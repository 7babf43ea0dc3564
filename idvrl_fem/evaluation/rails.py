"""Whether a sound sensor reaches the end of its range, which in service counts as a fault."""

import numpy as np

from idvrl_fem.evaluation.rollouts import Case
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.rollouts import roll_out, to_numpy
from idvrl_fem.runtime.arrays import Batch
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import percent
from idvrl_fem.simulation.simulator import FieldSimulator

_log = Log(__name__)


def warn_of_rails(simulator: FieldSimulator, policy: Policy, batch: int) -> None:
    if (rails := simulator.plant.readings.rails) is None:
        return
    steer, reached = Case.of(policy).on(simulator, batch), np.zeros((batch, rails.shape[1]), bool)

    def watched(step: int, observation: Batch) -> Batch:
        seen = to_numpy(observation).reshape(batch, -1)
        least, greatest = rails.astype(seen.dtype)
        reached[(seen <= least) | (seen >= greatest)] = True
        return steer(step, observation)

    roll_out(simulator, watched, 0, range(batch))
    if (shares := reached.mean(axis=0)).any():
        _log.warning(
            "the sensor '%s' reaches its min or max in %s of the rollouts. In service that counts "
            "as a fault, and the controller stops acting. Give it a wider range",
            *(simulator.plant.readings.names()[shares.argmax()], percent(shares.max())),
        )

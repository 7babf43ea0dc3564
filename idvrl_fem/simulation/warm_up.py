"""Find the starts of a plant that first runs for a while with no control."""

import numpy as np

from idvrl_fem.runtime.errors import InputError
from idvrl_fem.runtime.progress import tick
from idvrl_fem.simulation.integrator import Integrator
from idvrl_fem.simulation.parameters import ParameterLaw
from idvrl_fem.simulation.starts import Starts

_WARM_STARTS = 16


class WarmUpError(InputError):
    pass


@np.errstate(all="ignore")
def warmed_up(integrator: Integrator, cold: Starts) -> Starts:
    """The seed is fixed, because these states are part of the problem."""
    plant, backend = integrator.plant, integrator.backend
    periods = -(-plant.start.warm_up // plant.drive.hold)
    kept = np.linspace(periods // 2, periods - 1, _WARM_STARTS).astype(int)
    integrator.begin(0, range(_WARM_STARTS), False, cold, ParameterLaw(plant.ranges))
    held = backend.constant(np.tile(plant.drive.first, (_WARM_STARTS, 1)))
    states = np.empty((plant.size, _WARM_STARTS))
    for period in range(periods):
        integrator.advance(held)
        tick(period + 1, periods)
        for column in np.flatnonzero(kept == period):
            states[:, column] = backend.to_numpy(integrator.state[:, column])
    if not np.isfinite(states).all():
        raise WarmUpError(
            "the system blows up during start.warm_up. Shorten time_step, or give --nonlinear "
            "implicit"
        )
    return Starts(states)

"""A regulator of a long task learns on its beginning, because the rest only repeats that."""

import math

import numpy as np

from idvrl_fem.discretize.size import may_shorten
from idvrl_fem.model.problem import Problem
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.limits import LEAST_WINDOW
from idvrl_fem.runtime.progress import doing
from idvrl_fem.simulation.simulator import FieldSimulator

# To fade so far takes seven time constants, and the window has four times as many. Its ends then
# move the best law by a few percent, and the objective by the square of that.
_FADED, _TIMES_AS_LONG = 1e-3, 4
_KICK, _ROLLOUTS, _LEAST_SAVING = 0.1, 8, 1.5


def window_for(problem: Problem, plant: Plant) -> int | None:
    """The periods to learn on. None for all of them."""
    periods = plant.steps // plant.drive.hold
    if not may_shorten(problem) or periods < _LEAST_SAVING * LEAST_WINDOW:
        return None
    with doing("Measuring how soon the plant forgets"):
        found = _memory(FieldSimulator(plant), int(periods / _LEAST_SAVING / _TIMES_AS_LONG))
    waits = (plant.drive.delay - math.log(_FADED) * plant.drive.lag) / plant.drive.hold
    if lags := plant.readings.lags:
        waits -= math.log(_FADED) * lags(plant.middles[:, None]).max() / plant.period
    window = max(LEAST_WINDOW, _TIMES_AS_LONG * (found + waits))
    return math.ceil(window) if _LEAST_SAVING * window <= periods else None


@np.errstate(all="ignore")
def _memory(simulator: FieldSimulator, most: int) -> float:
    """The periods in which a kick to the state fades, or on a linear plant grows, so much."""
    plant, plain, kicked = simulator.plant, simulator.unpaired(), simulator.copy().unpaired()
    control = simulator.backend.constant(np.tile(plant.drive.first, (_ROLLOUTS, 1)))
    plain.reset(0, range(_ROLLOUTS))
    states = plain.states(with_drive=True)
    # The even part meets the slowest mode of diffusion, and the rest meets any other.
    kick = 1 + np.random.default_rng(0).normal(size=(plant.size, _ROLLOUTS))
    kick *= _KICK * (np.abs(states[: plant.size]).max() or 1.0)
    states[: plant.size] += kick
    kicked.restore(0, 0, states)
    for period in range(1, most + 1):
        for each in (plain, kicked):
            each.step(control)
        left = np.linalg.norm(kicked.states() - plain.states(), axis=0)
        share = (left / np.linalg.norm(kick, axis=0)).max()
        if share < _FADED or (plant.dynamics.terms is None and share > 1 / _FADED):
            return period
    return math.inf

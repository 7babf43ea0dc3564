"""What an engineer would try first: PI loops."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from idvrl_fem.evaluation.margins.state_space import StateSpace
from idvrl_fem.plant.parts import StepContext
from idvrl_fem.rollout.rollouts import to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.goals import Goal


@dataclass(frozen=True)
class Loop:
    """u = bias + feedforward · r + gain · (e + ∫ e dt / integral_time).

    r is the wanted mean of the `target` less `start`. e is start + reach · r less the reading of
    the `sensor`, which need not lie where the target does.
    """

    sensor: int
    target: int
    gain: float
    integral_time: float
    start: float
    reach: float
    feedforward: float = 0.0
    bias: float = 0.0


class PiLoops:
    """A `Controller`. The integral stops while it would push an input past a bound or rate."""

    def __init__(self, simulator: Any, loops: list[Loop]) -> None:
        self._simulator, plant = simulator, simulator.plant
        self._sensors, self._laws = (
            [it.sensor for it in loops],
            np.array([*map(astuple, loops)]).T[2:],
        )
        self._goals = [
            Goal(plant.cost.targets[it.target], plant, simulator.backend) for it in loops
        ]
        self.state: Floats = np.zeros((1, len(loops)))

    def __call__(self, step: int, observation: Batch) -> Floats:
        simulator, drive = self._simulator, self._simulator.plant.drive
        gain, integral_time, start, reach, feedforward, bias = self._laws
        readings = to_numpy(observation).reshape(len(observation), -1)[:, self._sensors]
        values = simulator.backend.constant(simulator.values())
        context, wanted = (
            StepContext(step * simulator.time_step, values, values),
            np.empty(readings.shape),
        )
        for column, goal in enumerate(self._goals):
            own = to_numpy(goal.wanted(values, context))
            wanted[:, column] = goal.part.mean(
                np.broadcast_to(own, (len(goal.part.offset), own.shape[1]))
            )
        push = gain * (start + reach * (wanted - start) - readings)
        before, last = (self.state, self._last) if step else (np.zeros_like(push), drive.first)
        after = before + push * simulator.time_step / integral_time
        asked = bias + feedforward * (wanted - start) + push + after
        self._last: Floats = asked.clip(last - drive.reach, last + drive.reach).clip(*drive.bounds)
        self.state = np.where((asked - self._last) * push > 0, before, after)
        return self._last

    def linearised(self, observation: Floats, state: Floats, controls: Floats) -> StateSpace:
        """A loop that rests at its bound is open."""
        least, greatest = self._simulator.bounds
        is_free = ~(np.isclose(controls, least) | np.isclose(controls, greatest))
        gain, share = self._laws[0] * is_free, self._simulator.time_step / self._laws[1]
        picks, keeps = np.zeros((len(gain), len(observation))), np.diag(1.0 * is_free)
        picks[np.arange(len(gain)), self._sensors] = -gain
        return StateSpace(keeps, share[:, None] * picks, keeps, (1 + share[:, None]) * picks)

"""A few rollouts for the pictures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from idvrl_fem.policy.passes import make_pass
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.rollouts import idle
from idvrl_fem.runtime.arrays import Arrays, Floats, evenly_chosen
from idvrl_fem.simulation.simulator import FieldSimulator

_TRIALS = 200
_FILM_VALUES = 3_000_000


@dataclass(frozen=True)
class Sample:
    """The first axis is (controlled, uncontrolled), but for `controls` and `courses`.

    For one rollout, `fields` is shaped (2, times, fields, nodes), `shown` (2, times, nodes), and
    `traces`, the targets' means, (2, targets, steps). In 1D, `finals` is shaped (2, fields, nodes,
    trials), for 200 independent trials. `courses` are the targets' over time, from `Performance`.
    """

    times: Floats
    fields: Floats
    shown: Floats
    traces: Floats
    finals: Floats
    controls: Floats
    courses: Floats


class Camera:
    """Films a batch's first rollout. It is called before each step."""

    def __init__(self, simulator: FieldSimulator) -> None:
        self._simulator, display = simulator, simulator.plant.display
        most = min(
            400 if display.nodes.shape[1] == 1 else 50, max(4, _FILM_VALUES // len(display.fixed))
        )
        self._kept = evenly_chosen(simulator.steps + 1, most + 1)
        self._states: list[Floats] = []
        self._commands: list[Floats] = []

    def __call__(self, step: int) -> None:
        if step:
            self._commands.append(self._simulator.commands()[:, 0])
        if step in self._kept:
            self._states.append(self._simulator.states(count=1))

    def film(self) -> Arrays:
        self(self._simulator.steps)
        times = self._kept * self._simulator.time_step
        return {
            "times": times,
            "states": np.hstack(self._states),
            "commands": np.array(self._commands),
        }


def _finals(simulator: FieldSimulator, policy: Policy, seed: int) -> Floats:
    finals, simulator = [], simulator.unpaired()
    for controller in (make_pass(policy, simulator, _TRIALS, keep=False), idle(simulator, _TRIALS)):
        observation = simulator.reset(seed, range(_TRIALS))
        for step in range(simulator.steps):
            observation = simulator.step(simulator.backend.constant(controller(step, observation)))[
                0
            ]
        finals.append(simulator.plant.display.nodal_values(simulator.states()))
    return np.array(finals)


def sample_of(
    simulator: FieldSimulator, policy: Policy, seed: int, films: Sequence[Arrays], courses: Floats
) -> Sample:
    display, times = simulator.plant.display, films[0]["times"]
    dtype = simulator.backend.dtype
    return Sample(
        times,
        np.array([display.nodal_values(it["states"]).transpose(2, 0, 1) for it in films], dtype),
        np.array([display.shown(it["states"], times[-1]).T for it in films], dtype),
        np.array([it["values"][:, :, 0, 0].T for it in films]),
        _finals(simulator, policy, seed) if display.nodes.shape[1] == 1 else np.zeros(0),
        films[0]["commands"],
        courses,
    )

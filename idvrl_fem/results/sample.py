"""Record a few rollouts for the pictures."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.compiled_pass import make_pass
from idvrl_fem.learning.policy import Policy
from idvrl_fem.learning.rollouts import idle, seed_for, to_numpy
from idvrl_fem.simulation.simulator import FieldSimulator

_TRIALS = 200
_FILM_VALUES = 3_000_000


@dataclass(frozen=True)
class Sample:
    """The first axis is (controlled, uncontrolled).

    `fields` is shaped (2, times, fields, nodes) and `shown` (2, times, nodes), for one rollout.
    `finals` is shaped (2, fields, nodes, trials), with 200 independent trials in 1D. `courses` are
    the targets' over time, from `Performance`.
    """

    times: Floats
    fields: Floats
    shown: Floats
    finals: Floats
    controls: Floats
    courses: Floats


@np.errstate(all="ignore")
def record_sample(simulator: FieldSimulator, policy: Policy, seed: int, courses: Floats) -> Sample:
    display, steps = simulator.plant.display, simulator.steps
    is_line = display.nodes.shape[1] == 1
    trials = _TRIALS if is_line else 2
    most = min(400 if is_line else 50, max(4, _FILM_VALUES // len(display.fixed)))
    kept = np.unique(np.linspace(0, steps, min(steps, most) + 1).round().astype(int))
    films, finals, controls = [], [], []
    for controller in (make_pass(policy, simulator, trials, keep=False), idle(simulator, trials)):
        observation = simulator.reset(seed_for(seed, "sample"), range(trials), paired=False)
        film = [simulator.states()[:, 0]]
        for step in range(steps):
            control = np.array(to_numpy(controller(step, observation)), dtype=float)
            observation = simulator.step(simulator.backend.constant(control))[0]
            controls.append(simulator.commands()[:, 0])
            if step + 1 in kept:
                film.append(simulator.states()[:, 0].copy())
        films.append(np.column_stack(film))
        finals.append(display.nodal_values(simulator.states()))

    times = kept * simulator.time_step
    shown = [display.shown(states, times[-1]).T.astype(np.float32) for states in films]
    fields = np.array([display.nodal_values(part).transpose(2, 0, 1) for part in films], np.float32)
    return Sample(
        times, fields, np.array(shown), np.array(finals), np.array(controls[:steps]), courses
    )

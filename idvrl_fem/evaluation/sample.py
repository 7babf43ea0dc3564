"""What is kept of the rollouts for people to look at."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from idvrl_fem.evaluation.moments import Moments
from idvrl_fem.plant.plant import Plant
from idvrl_fem.runtime.arrays import Arrays, Floats, Ints, evenly_spaced
from idvrl_fem.simulation.simulator import FieldSimulator

_FILM_VALUES, _MOST_FRAMES = 3_000_000, 2000


@dataclass(frozen=True)
class Sample:
    """The first axis is the case, such as (controlled, uncontrolled).

    `fields` are one rollout's, and like their `means` and `stds` over `rollouts` are shaped (cases,
    times, fields, nodes). `shown` is shaped (cases, times, nodes). `controls` are that rollout's
    in the first case.
    """

    times: Floats
    fields: Floats
    shown: Floats
    means: Floats
    stds: Floats
    rollouts: list[int]
    controls: Floats


def stored_frames(plant: Plant, steps: int) -> Ints:
    """Those from 0 to `steps` that a folder holds."""
    display = plant.display
    room = max(4, _FILM_VALUES // len(display.fixed))
    wanted = min(400 if display.nodes.shape[1] == 1 else 50, room)
    return evenly_spaced(steps, wanted, min(room, _MOST_FRAMES))


class Camera:
    """Takes a batch's moments at the `kept` steps. It is called before each step.

    It films so many of the first `rollouts`.
    """

    def __init__(self, simulator: FieldSimulator, kept: Ints, rollouts: int) -> None:
        self._simulator, self._kept, self._rollouts = simulator, kept, rollouts
        self._places = {step: k for k, step in enumerate(kept.tolist())}
        self._states = np.empty((simulator.plant.size, rollouts, len(kept)))
        size = len(simulator.plant.display.fixed)
        self._moments = Moments(*(np.empty((len(kept), it)) for it in (1, size, size)))
        self._commands: list[Floats] = []

    def __call__(self, step: int) -> None:
        simulator, display = self._simulator, self._simulator.plant.display
        if step and self._rollouts:
            self._commands.append(simulator.commands()[:, 0])
        if (frame := self._places.get(step)) is not None:
            states = simulator.states()
            self._states[..., frame] = states[:, : self._rollouts]
            found = Moments.of(display.extension @ states)
            for name, whole in vars(self._moments).items():
                whole[frame] = getattr(found, name)
            self._moments.means[frame] += display.fixed

    def film(self) -> Arrays:
        """After the last step. `states` is shaped (unknowns, rollouts, times)."""
        self(self._simulator.steps)
        times, commands = self._kept * self._simulator.time_step, np.array(self._commands)
        return {"times": times, "states": self._states, "commands": commands} | vars(self._moments)


def moments_in(film: Arrays) -> Moments:
    return Moments(*(film[it.name] for it in fields(Moments)))


def sample_of(
    simulator: FieldSimulator, films: Sequence[Arrays], moments: Sequence[Moments]
) -> Sample:
    plant, times, dtype = simulator.plant, films[0]["times"], simulator.backend.dtype
    display, states = plant.display, [it["states"][:, 0] for it in films]
    values = np.array([display.nodal_values(it).transpose(2, 0, 1) for it in states], dtype)
    is_certain = plant.is_deterministic and not plant.start.warm_up
    return Sample(
        times,
        values,
        np.array([display.shown(it, times[-1]).T for it in states], dtype),
        np.array([it.mean() for it in moments], dtype).reshape(values.shape),
        np.array([it.std(is_certain) for it in moments], dtype).reshape(values.shape),
        [int(it.counts.max()) for it in moments],
        films[0]["commands"],
    )

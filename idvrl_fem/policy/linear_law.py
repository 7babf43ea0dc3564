"""The linear part of a policy: a schedule, and a gain on the readings and their memory."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.policy.memory import MOST_REMEMBERED, NO_MEMORY, Memory, make_memory
from idvrl_fem.rollout.protocols import Simulator, hides_parameters, poles_of, shows_state
from idvrl_fem.runtime.arrays import Floats, Ints
from idvrl_fem.runtime.limits import FEW_READINGS


class LinearLaw(nn.Module):
    """schedule(t) + gain(t) · features, with the features [(readings − centre) projection, memory].

    `schedule` has a row for each step, and `gains` a matrix for each of the steps in `knots`. Both
    are linear in between. A path that does not see the time has just one of each.
    """

    centre: Tensor
    projection: Tensor
    decay: Tensor
    intake: Tensor
    knots: Tensor
    time_step: Tensor

    def __init__(self, *, gains: Any, schedule: Any, **fixed: Any) -> None:
        super().__init__()
        self.gains, self.schedule = (
            nn.Parameter(torch.as_tensor(part).float(), requires_grad=False)
            for part in (gains, schedule)
        )
        for name in ("centre", "projection", "decay", "intake", "knots", "time_step"):
            self.register_buffer(name, torch.as_tensor(fixed[name]).float())
        _, actuators, self.width = self.gains.shape
        self.memory_size = max(0, self.width - self.projection.shape[1])
        # Up to format 2, the readings had all of the controls' filters.
        order = fixed.get("reading_filters")
        self.register_buffer("reading_filters", None if order is None else torch.as_tensor(order))
        self.reading_order = len(self.intake) if order is None else int(order)
        of_readings = max(0, self.memory_size - actuators * len(self.intake))
        self.remembered = of_readings and of_readings // self.reading_order

    def components(self, observations: Tensor) -> Tensor:
        return (observations.flatten(1) - self.centre).to(self.centre.dtype) @ self.projection

    def features(self, components: Tensor, memory: Tensor | None) -> Tensor:
        """`memory` is shaped (1, rollouts, size). What it lacks is blank."""
        held = components if memory is None else torch.cat([components, memory[0]], dim=1)
        return functional.pad(held, (0, self.width - held.shape[1]))

    def forward(self, features: Tensor, time: Tensor) -> Tensor:
        last = len(self.schedule) - 1
        step = (time.to(features.dtype).reshape(1) / self.time_step).clamp(0, last)
        before, knots = step.floor().long(), self.knots
        rows = self.schedule[before], self.schedule[(before + 1).clamp(max=last)]
        gaps = functional.pad(knots.diff(), (1, 1), value=1.0)
        hats = (1 + torch.minimum((step - knots) / gaps[:-1], (knots - step) / gaps[1:])).relu()
        gain = (hats[:, None, None] * self.gains).sum(dim=0)
        return torch.lerp(*rows, step - before) + features @ gain.T

    def remember(self, features: Tensor, controls: Tensor) -> Tensor:
        def filtered(signals: Tensor, states: Tensor, order: int) -> Tensor:
            held = states.unflatten(1, (-1, order)) @ self.decay[:order, :order].T
            return (held + signals[..., None] * self.intake[:order]).flatten(1)

        states, first = features[:, -self.memory_size :], self.remembered * self.reading_order
        banks = [filtered(controls, states[:, first:], len(self.intake))]
        if first:
            readings = features[:, : self.remembered]
            banks.insert(0, filtered(readings, states[:, :first], self.reading_order))
        return torch.cat(banks, dim=1)[None]

    @property
    def live_components(self) -> int:
        """Readings of few unknowns leave the later components blank. Learning can skip those."""
        least = min(self.projection.shape[1], MOST_REMEMBERED)
        return max(least, int(self.projection.any(dim=0).sum()))

    def _live_features(self) -> Ints:
        features, count = np.arange(self.width), self.projection.shape[1]
        return features[(features < self.live_components) | (features >= count)]

    def live_gains(self) -> Floats:
        return np.asarray(self.gains.cpu().numpy()[..., self._live_features()])

    def gains_by_step(self, steps: int) -> Floats:
        """The live ones."""
        return np.tensordot(self.hats(steps).T, self.live_gains(), 1)

    def wanted(self, live_features: Floats) -> Floats:
        """For features shaped (steps, rollouts, ...)."""
        steps = len(live_features)
        schedule = self.schedule.cpu().numpy()[:steps, None]
        return np.asarray(schedule + live_features @ self.gains_by_step(steps).mT)

    def add(self, live_gains: Floats, schedule: Floats) -> None:
        self.gains[..., self._live_features()] += torch.as_tensor(live_gains).to(self.gains)
        self.schedule.add_(torch.as_tensor(schedule).to(self.schedule))

    def keep_gains(self, width: int) -> None:
        """On so many of the first components."""
        self.gains = nn.Parameter(self.gains[..., :width].clone(), requires_grad=False)
        self.width = width

    def memory(self) -> Memory:
        filters = (it.cpu().numpy() for it in (self.decay, self.intake))
        return Memory(next(filters), next(filters), self.remembered, self.reading_order)

    def hats(self, steps: int) -> Floats:
        """Each knot's weight at each step, shaped (knots, steps)."""
        knots = self.knots.cpu().numpy()
        return np.array([np.interp(np.arange(steps), knots, row) for row in np.eye(len(knots))])


def _knots(steps: int, remembers: bool) -> Floats:
    """Close where the best gain changes fast: at the end, and at the start while memory fills."""
    knots = [steps - 1]
    while last := knots[-1]:
        gap = min((steps - 1 - last) // 2, steps // 12, last // 2 if remembers else last)
        knots.append(last - max(1, gap))
    return np.array(knots[::-1])


def memory_for(simulator: Simulator, components: int) -> Memory:
    """What must be remembered to know the plant's state. It may be nothing."""
    is_shown, poles = shows_state(simulator, components >= FEW_READINGS), poles_of(simulator)
    if is_shown and not poles:
        return NO_MEMORY
    return make_memory(components, len(simulator.gram), simulator.steps, poles, is_shown)


def blank_law(simulator: Simulator, kind: str, time_input: bool) -> LinearLaw:
    """An `rnn` always remembers, and a `linear` policy if the simulator says that it must."""
    readings, actuators = math.prod(simulator.observation_shape), len(simulator.gram)
    components, poles = min(readings, int(np.clip(3 * actuators, 128, 256))), poles_of(simulator)
    memory, is_shown = NO_MEMORY, shows_state(simulator, components >= FEW_READINGS)
    if kind == "rnn" or (kind == "linear" and (poles or not shows_state(simulator, True))):
        is_all_known = is_shown and not hides_parameters(simulator)
        memory = make_memory(components, actuators, simulator.steps, poles, is_all_known)
    knots = _knots(simulator.steps if time_input else 1, memory is not NO_MEMORY)
    return LinearLaw(
        gains=np.zeros((len(knots), actuators, components + memory.size(actuators))),
        schedule=np.zeros((knots[-1] + 1, actuators)),
        centre=np.zeros(readings),
        projection=np.zeros((readings, components)),
        decay=memory.decay,
        intake=memory.intake,
        reading_filters=memory.reading_order,
        knots=knots,
        time_step=simulator.time_step,
    )

"""The linear part of a policy: a schedule, and a gain on the readings and their memory."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.policy.memory import NO_MEMORY, Memory, make_memory
from idvrl_fem.rollout.protocols import Simulator, poles_of
from idvrl_fem.runtime.arrays import Floats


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
        self.remembered = self.memory_size and self.memory_size // len(self.intake) - actuators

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
        signals = torch.cat([features[:, : self.remembered], controls], dim=1)
        states = features[:, -self.memory_size :].unflatten(1, (-1, len(self.intake)))
        return (states @ self.decay.T + signals[..., None] * self.intake).flatten(1)[None]

    def drop_gains(self) -> None:
        self.gains, self.width = nn.Parameter(self.gains[..., :0].clone(), requires_grad=False), 0

    def memory(self) -> Memory:
        return Memory(self.decay.cpu().numpy(), self.intake.cpu().numpy(), self.remembered)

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


def blank_law(simulator: Simulator, kind: str, time_input: bool) -> LinearLaw:
    readings, actuators = math.prod(simulator.observation_shape), len(simulator.gram)
    components = min(readings, int(np.clip(3 * actuators, 128, 256)))
    memory = (
        make_memory(components, actuators, simulator.steps, poles_of(simulator))
        if kind == "rnn"
        else NO_MEMORY
    )
    knots = _knots(simulator.steps if time_input else 1, kind == "rnn")
    return LinearLaw(
        gains=np.zeros((len(knots), actuators, components + memory.size(actuators))),
        schedule=np.zeros((knots[-1] + 1, actuators)),
        centre=np.zeros(readings),
        projection=np.zeros((readings, components)),
        decay=memory.decay,
        intake=memory.intake,
        knots=knots,
        time_step=simulator.time_step,
    )

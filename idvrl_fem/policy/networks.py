"""The built-in networks. Each maps standardized observations, and perhaps a clock, to outputs."""

import math
import threading

import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.runtime.errors import InputError

CLOCK_SIZE = 8
_WIDTH = 64


def clock_features(fraction: Tensor) -> Tensor:
    """Slow waves in t/T, and a ramp for the end, where the best control changes fastest."""
    fraction = fraction.clamp(0, 1)[..., None]
    waves = torch.cos(math.pi * fraction * torch.arange(1, CLOCK_SIZE, device=fraction.device))
    return 3 * torch.cat([waves, torch.exp(-10 * (1 - fraction))], dim=-1)


class Fnn(nn.Module):
    """The paper's network for 1D: two hidden layers of 64 rectified units."""

    def __init__(self, shape: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(math.prod(shape), _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.clock, self.last = (
            nn.Linear(CLOCK_SIZE, _WIDTH, bias=False),
            nn.Linear(_WIDTH, outputs),
        )

    def forward(self, observation: Tensor, clock: Tensor | None = None) -> Tensor:
        return self.rest(self.stem(observation), clock)

    def stem(self, observation: Tensor) -> Tensor:
        return torch.as_tensor(self.first(observation.flatten(1)))

    def rest(self, hidden: Tensor, clock: Tensor | None) -> Tensor:
        if clock is not None:
            hidden = hidden + self.clock(clock)
        return torch.as_tensor(self.last(self.second(hidden.relu()).relu()))


class Cnn(nn.Module):
    """The paper's network for 2D: 5 filters of 4 × 4 with stride 2, then 16 filters of 2 × 2.

    Each is rectified and max-pooled by 2, and a linear layer gives the outputs.
    """

    def __init__(self, shape: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        if len(shape) != 3 or min(shape[1:]) < 10:
            raise InputError("the CNN needs a 2D lattice of at least 10 × 10. Use --policy fnn")
        self.first, self.second = nn.Conv2d(shape[0], 5, 4, stride=2), nn.Conv2d(5, 16, 2)
        features = 16 * math.prod((side - 2) // 8 for side in shape[1:])
        self.clock, self.last = (
            nn.Linear(CLOCK_SIZE, outputs, bias=False),
            nn.Linear(features, outputs),
        )

    def forward(self, observation: Tensor, clock: Tensor | None = None) -> Tensor:
        return self.rest(self.stem(observation), clock)

    def stem(self, observation: Tensor) -> Tensor:
        return torch.as_tensor(self.first(observation))

    def rest(self, hidden: Tensor, clock: Tensor | None) -> Tensor:
        hidden = functional.pad(functional.max_pool2d(hidden, 2).relu(), (0, 1, 0, 1))
        outputs: Tensor = self.last(functional.max_pool2d(self.second(hidden), 2).relu().flatten(1))
        return outputs if clock is None else outputs + self.clock(clock)


class Rnn(Fnn):
    """The FNN on the linear law's features, which hold its memory. They have their own scaling."""

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__((features,), outputs)
        self.register_buffer("mean", torch.zeros(features))
        self.register_buffer("scale", torch.ones(features))


class Gru(nn.Module):
    """The memory of a policy that has no linear law. Time is its first axis."""

    recurrent = True

    def __init__(self, shape: tuple[int, ...], outputs: int) -> None:
        super().__init__()
        self.first, self.clock = (
            nn.Linear(math.prod(shape), _WIDTH // 2),
            nn.Linear(CLOCK_SIZE, _WIDTH // 2, bias=False),
        )
        self.cell, self.last = nn.GRU(_WIDTH // 2, _WIDTH // 2), nn.Linear(_WIDTH, outputs)

    def forward(
        self, observations: Tensor, memory: Tensor | None, clock: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        hidden = self.first(observations.flatten(2))
        if clock is not None:
            hidden = hidden + self.clock(clock)
        remembered, after = self.cell(hidden, memory)
        return self.last(torch.cat([remembered, hidden.relu()], dim=-1)), after


class NoNetwork(nn.Module):
    """Stands in where the policy is its linear law alone."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self._outputs = outputs

    def forward(self, observation: Tensor, clock: Tensor | None = None) -> Tensor:
        return observation.new_zeros(observation.shape[0], self._outputs)


_KINDS = {Fnn: "fnn", Cnn: "cnn", Rnn: "rnn", Gru: "rnn", NoNetwork: "linear"}


_SEEDING = threading.Lock()  # All threads share the generator from which layers draw their weights.


def make_network(
    kind: str, shape: tuple[int, ...], outputs: int, seed: int, features: int, plain: bool = False
) -> nn.Module:
    """`features` is the width of the policy's linear law, or 0 if it has none.

    Its outputs start near zero, unless it is `plain`: then it keeps torch's first weights.
    """
    if kind == "linear":
        return NoNetwork(outputs)
    if kind == "auto":
        kind = "cnn" if len(shape) == 3 and min(shape[1:]) >= 10 else "fnn"
    with _SEEDING, torch.random.fork_rng(devices=[]):  # Leaves the caller's random numbers alone.
        torch.default_generator.manual_seed(seed)
        network: Fnn | Cnn | Gru
        if kind == "rnn":
            network = Rnn(features, outputs) if features else Gru(shape, outputs)
        else:
            network = Cnn(shape, outputs) if kind == "cnn" else Fnn(shape, outputs)
    if not plain:
        network.last.weight.detach().mul_(0.01)
        nn.init.zeros_(network.last.bias)
        if isinstance(network, Cnn):  # Its clock goes straight to the outputs.
            nn.init.zeros_(network.clock.weight)
    return network


def kind_of(network: nn.Module) -> str:
    return _KINDS.get(type(network), "custom")


def usual_rate(network: nn.Module) -> float:
    """Adam's peak rate, unless the settings give one."""
    return 3e-3 if kind_of(network) == "custom" else 5e-3

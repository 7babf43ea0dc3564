"""Twin Q-functions, and deterministic policy gradients on them (TD3, Fujimoto et al., 2018)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.actor_critic.replay import Replay, discount_for
from idvrl_fem.policy.policy import Policy

_WIDTH = 96


class Critics(nn.Module):
    """Two estimates of the cost to come, from the standardized observation, the action and time."""

    def __init__(self, inputs: int, generator: torch.Generator) -> None:
        super().__init__()
        sizes = (inputs, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 1)
        self.weights = nn.ParameterList(
            torch.randn(2, *it, generator=generator) / it[0] ** 0.5 for it in sizes
        )
        self.biases = nn.ParameterList(
            torch.randn(2, 1, it[1], generator=generator) * (it[1] > 1) / 2 for it in sizes
        )
        self.weights[-1].detach().mul_(0.1)

    def forward(self, *inputs: Tensor, count: int = 2) -> Tensor:
        values = torch.cat(inputs, dim=1).expand(count, -1, -1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer:  # The normalisation keeps it from inventing values far from the data.
                values = functional.layer_norm(values, [_WIDTH]).relu()
            values = torch.baddbmm(bias[:count], values, weight[:count])
        return values[..., 0]


def update(
    policy: Policy,
    critics: Critics,
    targets: Critics,
    replay: Replay,
    steps: int,
    generator: torch.Generator,
) -> None:
    """`targets` follow the `critics` slowly. Costs count in units of their spread."""
    data = {key: torch.as_tensor(it).to(policy.mean) for key, it in vars(replay).items()}
    centre, scale = data["totals"].mean(), data["totals"].std().nan_to_num().clamp(min=1e-30)
    costs = (data["costs"] - (1 - data["discounts"]) * centre) / scale
    shape, discount = policy.mean.shape, discount_for(steps)
    of_critics, of_actor = (
        torch.optim.Adam(it.parameters(), fused=True) for it in (critics, policy.network)
    )

    def seen(observations: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        scaled = policy.standardized(observations.reshape(-1, *shape)).flatten(1)
        return scaled, discount ** (steps - step[:, None])

    def actions(observations: Tensor, step: Tensor) -> Tensor:
        inputs = observations.reshape(-1, 1, *shape)
        return policy.outputs(inputs, step * policy.duration / steps)[0][:, 0]

    def descend(optimiser: torch.optim.Adam, loss: Tensor, rate: float) -> None:
        [group] = optimiser.param_groups
        optimiser.zero_grad()
        loss.backward(inputs=group["params"])
        group["lr"] = rate
        optimiser.step()

    for count in range(constants.UPDATES):
        rows = torch.randint(len(costs), (constants.MINIBATCH,), generator=generator)
        now = data["observations"][rows], data["steps"][rows]
        later = data["later"][rows], now[1] + constants.STEPS_AHEAD
        with torch.no_grad():
            chosen = actions(*later).clamp(-1, 1)
            chosen += constants.SMOOTHING_NOISE * torch.randn(chosen.shape, generator=generator).to(
                chosen
            )
            to_come = targets(*seen(*later), chosen.clamp(-1, 1)).amax(dim=0)
        wanted, state = costs[rows] + data["discounts"][rows] * to_come, seen(*now)
        # The rate rises while Adam's moments are new, and falls so that the policy ends calm.
        rate = constants.CRITIC_RATE * min((count + 1) / 20, 1.05 - count / constants.UPDATES)
        descend(of_critics, (critics(*state, data["actions"][rows]) - wanted).square().mean(), rate)
        if count % 2:
            own = actions(*now)
            bounded = own + (own.clamp(-1, 1) - own).detach()
            beyond = constants.BEYOND_THE_BOUNDS * (own.abs() - 1).relu().square().sum(dim=1)
            descend(of_actor, (critics(*state, bounded, count=1) + beyond).mean(), rate)
            for slow, quick in zip(targets.parameters(), critics.parameters(), strict=True):
                slow.detach().lerp_(quick.detach(), constants.TARGET_RATE)

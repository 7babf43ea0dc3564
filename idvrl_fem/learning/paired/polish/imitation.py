"""Hand the linear law's gain over to the user's network, so that only it reacts to the plant."""

import numpy as np
import torch
from torch import Tensor

from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.runtime.arrays import Floats

_STEPS, _RATE = 400, 0.02
_LEAST_ROLLOUTS, _SAMPLES = 8, 512


def imitate(runner: RolloutRunner, mixing: Floats, spread: Floats, steps: int) -> None:
    """Fit the network to the law's controls within these steps, under exploration noise.

    A law with a memory keeps its gain, as the network sees only the readings: that starts silent.
    The schedule takes the mean of what is left. All ranks do the same on the same rollouts.
    """
    policy, path = runner.policy, runner.path
    seen, controls = runner.demonstration(spread, steps)
    if policy.law_remembers:
        controls = 0 * controls + (path.schedule[:steps, None] + policy.offset).cpu().numpy()
    else:
        path.keep_gains(0)
    policy.mixing.copy_(torch.tensor(mixing))
    if not (count := seen.shape[1]):
        return
    inputs, wanted = (torch.as_tensor(part).to(policy.offset) for part in (seen, controls))
    times = runner.simulator.time_step * torch.arange(steps, device=inputs.device)
    by_step = len(path.schedule) == steps > 1
    axes, unmixing = (1,) if by_step else (0, 1), torch.linalg.pinv(policy.mixing, rtol=1e-6)

    def left(rollouts: list[int]) -> Tensor:
        return wanted[:, rollouts] - policy.outputs(inputs[:, rollouts], times)[0] @ policy.mixing

    parameters = [part for part in policy.network.parameters() if part.requires_grad]
    adam, rng = torch.optim.Adam(parameters), np.random.default_rng(0)
    for rate in np.linspace(_RATE, 0, _STEPS, endpoint=False):
        misses = (
            left(rng.permutation(count)[: max(_LEAST_ROLLOUTS, _SAMPLES // steps)].tolist())
            @ unmixing
        )
        adam.zero_grad()
        (misses - misses.mean(dim=axes, keepdim=True)).square().mean().backward()
        adam.param_groups[0]["lr"] = float(rate)
        adam.step()
    with torch.no_grad():
        rest = torch.cat([left([rollout]) for rollout in range(count)], dim=1)
        path.schedule[:] = rest.mean(dim=axes) - policy.offset

"""The network's part in polishing: its scales, its steps, and whether it is needed at all."""

import math

import numpy as np
import torch

from idvrl_fem.learning.adam import Adam
from idvrl_fem.learning.paired.components import standard_scaling
from idvrl_fem.learning.paired.natural import natural_steps, sampled_gradient, within_bounds
from idvrl_fem.learning.paired.polish.imitation import imitate
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.networks import Cnn, kind_of
from idvrl_fem.runtime.arrays import Bools, Floats


def wake(runner: RolloutRunner, spread: Floats, horizon: int) -> None:
    """Scale its inputs to what it will see, and its outputs to what the objective can bear.

    Normals times `spread` would double the objective.
    """
    policy = runner.policy
    if len(inputs := runner.network_inputs(0.3 * spread, horizon)):
        mean, scale = standard_scaling(inputs)
        # Adam moves every weight alike, so many inputs would move a unit far. Filters see few.
        scale *= 1.0 if isinstance(policy.network, Cnn) else min(1.0, math.sqrt(64 / mean.size))
        for buffer, values in zip(policy.input_scaling(), (mean, scale), strict=True):
            buffer.copy_(torch.tensor(values))
    if kind_of(policy.network) == "custom":
        imitate(runner, 2 * spread, spread / 2, horizon)
    else:
        policy.mixing.copy_(torch.tensor(2 * spread))
        policy.network.get_parameter("last.weight").detach().zero_()


def descend(runner: RolloutRunner, adam: Adam, slopes: Floats, sound: Bools, rate: float) -> bool:
    """Along the slopes at the last explored rollouts. False if the gradient is not finite."""
    everyone = np.zeros((len(slopes), *runner.shape[1:]))
    everyone[:, sound] = slopes
    adam.clear_gradient()
    runner.driver.backward(everyone[:, runner.mine], sound[runner.mine])
    if is_finite := adam.join_gradient():
        adam.step(rate)
    return is_finite


def hand_over(runner: RolloutRunner, spread: Floats, curvature: Floats) -> None:
    """Silence the network, and let the linear law do as much of its work as it can."""
    paired, path = runner.paired(spread), runner.path
    sound = paired.sound(len(curvature))
    runner.policy.mixing.zero_()
    if sound.any():
        plain = paired.cut(len(curvature), sound).plain
        gradient = sampled_gradient(runner.policy, plain, np.zeros(0), curvature)
        misses = path.wanted(gradient.features) + runner.policy.offset.cpu().numpy() - plain.wanted
        gradient = gradient._replace(slopes=misses @ within_bounds(curvature, gradient.freedom))
        for step in natural_steps(path, runner.metric, gradient, 1e-4, shrink=False):
            step.take(path, 1.0)

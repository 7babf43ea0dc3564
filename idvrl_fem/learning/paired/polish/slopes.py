"""The objective's slope in each step's control, from the differences of cost within pairs."""

import numpy as np

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.statistics import in_window
from idvrl_fem.runtime.arrays import Floats


def pair_weights(changes: Floats, window: int) -> Floats:
    """The Gibbs weight that each explored rollout loses to its partner, in units of cost.

    `changes` are the differences of their costs, and Δ is their sum over the window. With weights
    softmax(−β J) on the two, this is (4/β)(½ − w) = (2/β) tanh(β Δ/2): Δ, with outliers tamed.
    """
    to_come = in_window(changes, window)
    to_come -= to_come.mean(axis=1, keepdims=True)
    reach = constants.TAMED * np.median(np.abs(to_come), axis=1, keepdims=True).clip(min=1e-300)
    return np.asarray(reach * np.tanh(to_come / reach))


def sampled_slopes(paired: PairedRollouts, policy: Policy, window: int) -> Floats:
    """By the likelihood ratio, in the wanted controls of each step and rollout."""
    weights = pair_weights(paired.explored.costs - paired.plain.costs, window)
    scores = paired.normals @ np.linalg.pinv(paired.spread, rtol=1e-10).T
    # Beyond a bound the slope is known to vanish, and its estimate would be nothing but noise.
    passed = (policy.bound_slope(paired.plain.wanted) / constants.STUCK).clip(max=1)
    return np.asarray(weights[..., None] * scores * passed)

"""The three updates. Each gives the loss Σ a N + b P as its weights a and b.

Arrays are shaped (steps, rollouts). `costs` are the terms of J̃ = J + ΣN/√ρ + ΣP/2.
"""

import math

import numpy as np
from scipy.special import softmax

from idvrl_fem.rollout.statistics import in_window
from idvrl_fem.runtime.arrays import Floats


def loss_weights(
    update: str, costs: Floats, rho: float, window: int, progress: float
) -> tuple[Floats, Floats]:
    if update == "tempered":
        return -_tempered(costs, rho, window, progress), np.zeros_like(costs)
    gibbs = np.broadcast_to(softmax(-rho * costs.sum(axis=0)), costs.shape)
    return -math.sqrt(rho) * gibbs, (-rho / 2 if update == "paper" else 0) * gibbs


def _tempered(costs: Floats, rho: float, window: int, progress: float) -> Floats:
    """Centred Gibbs weights for each step, from the J̃ of the next `window` steps.

    For Gaussian costs of spread σ, a share exp(−β²σ²) of the rollouts stays effective. That share
    rises from 1/2 to 0.95. As β falls, the update tends to the gradient of the objective itself.
    """
    to_come = in_window(costs, window)
    to_come -= to_come.min(axis=1, keepdims=True)
    spread = to_come.std(axis=1, keepdims=True).clip(min=1e-300)
    beta = np.minimum(rho, math.sqrt(-math.log(0.5 + 0.45 * progress)) / spread)
    weights = np.exp(-beta * to_come)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True) - 1 / costs.shape[1])

"""The three updates. Each gives the loss Σ a N + b P as its weights a and b.

Arrays are shaped (steps, rollouts). `costs` are the terms of J̃ = J + ΣN/√ρ + ΣP/2.
"""

import math

import numpy as np
from scipy.special import softmax

from idvrl_fem.arrays import Bools, Floats

# A rollout that costs this many times the median has blown up, although it is still finite.
_BLOWN_UP = 1e4
# 2/β for twins, as a multiple of the median difference between them.
_TAMED = 8.0


def sound_rollouts(objectives: Floats) -> Bools:
    finite = np.isfinite(objectives)
    typical = np.median(np.abs(objectives[finite])) if finite.any() else 0.0
    return np.asarray(finite & (objectives <= (_BLOWN_UP * typical or np.inf)))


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
    to_come = _in_window(costs, window)
    to_come -= to_come.min(axis=1, keepdims=True)
    spread = to_come.std(axis=1, keepdims=True).clip(min=1e-300)
    beta = np.minimum(rho, math.sqrt(-math.log(0.5 + 0.45 * progress)) / spread)
    weights = np.exp(-beta * to_come)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True) - 1 / costs.shape[1])


def twin_weights(changes: Floats, window: int) -> Floats:
    """The Gibbs weight that each explored rollout loses to its twin, in units of cost.

    `changes` are the differences of their costs, and Δ is their sum over the window. With weights
    softmax(−β J) on the two, this is (4/β)(½ − w) = (2/β) tanh(β Δ/2): Δ, with outliers tamed.
    """
    to_come = _in_window(changes, window)
    to_come -= to_come.mean(axis=1, keepdims=True)
    reach = _TAMED * np.median(np.abs(to_come), axis=1, keepdims=True).clip(min=1e-300)
    return np.asarray(reach * np.tanh(to_come / reach))


def _in_window(costs: Floats, window: int) -> Floats:
    to_come = np.cumsum(costs[::-1], axis=0)[::-1]
    to_come[:-window] -= to_come[window:].copy()
    return to_come

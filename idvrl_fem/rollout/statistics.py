"""Means and differences of costs, where some rollouts may have blown up."""

import math

import numpy as np

from idvrl_fem.runtime.arrays import Bools, Floats

# A rollout that costs this many times the median has blown up, although it is still finite.
_BLOWN_UP = 1e4


def sound_rollouts(objectives: Floats) -> Bools:
    finite = np.isfinite(objectives)
    typical = np.median(np.abs(objectives[finite])) if finite.any() else 0.0
    return np.asarray(finite & (objectives <= (_BLOWN_UP * typical or np.inf)))


def gain_over(before: Floats, after: Floats) -> tuple[float, float]:
    """The mean fall of the objective on common noise, and its standard error.

    The arguments hold each step's cost. Blowing up less often outweighs any cost.
    """
    totals = np.array([before.sum(axis=0), after.sum(axis=0)])
    finite = np.array([sound_rollouts(row) for row in totals])
    if fewer := int(finite[1].sum() - finite[0].sum()):
        return math.copysign(math.inf, fewer), 0.0
    if not finite.all(axis=0).any():
        return -math.inf, 0.0
    falls = np.where(finite.all(axis=0), totals[0] - totals[1], 0)
    pairs = np.add.reduceat(falls, np.arange(0, len(falls), 2))
    return float(falls.mean()), float(pairs.std() * math.sqrt(len(pairs)) / len(falls))


def mean_objective(costs: Floats) -> float:
    """Over the rollouts that did not blow up. Infinite if most did."""
    totals = costs.sum(axis=0)
    finite = sound_rollouts(totals)
    return float(totals[finite].mean()) if finite.mean() >= 0.5 else math.inf


def in_window(costs: Floats, window: int) -> Floats:
    to_come = np.cumsum(costs[::-1], axis=0)[::-1]
    to_come[:-window] -= to_come[window:].copy()
    return to_come


def recent_gain(history: list[float]) -> float:
    """From the last tenth but one of a history to its last, less what may be chance."""
    tenth = len(history) // 10
    if tenth < 2:
        return 0.0
    before, after = np.reshape(history[-2 * tenth :], (2, tenth))
    error = math.sqrt((before.var() + after.var()) / tenth)
    return float((before.mean() - after.mean() - 3 * error) / (abs(after.mean()) or 1.0))

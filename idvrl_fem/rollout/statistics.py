"""Means and differences of costs, where some rollouts may have blown up."""

import math

import numpy as np

from idvrl_fem.runtime.arrays import Bools, Floats

# A rollout that costs this many times the median has blown up, although it is still finite.
_BLOWN_UP = 1e4


def _typical(objectives: Floats) -> float:
    finite = objectives[np.isfinite(objectives)]
    return float(np.median(np.abs(finite))) if len(finite) else 0.0


def sound_rollouts(objectives: Floats) -> Bools:
    cap = _BLOWN_UP * _typical(objectives) or np.inf
    return np.asarray(np.isfinite(objectives) & (objectives <= cap))


def mean_objective(costs: Floats) -> float:
    """From each step's cost. Infinite if any rollout blew up."""
    return float(np.nan_to_num(costs.sum(axis=0).mean(), nan=np.inf, posinf=np.inf))


def usual_objective(costs: Floats) -> float:
    """A size to go by, not a score: it leaves out rollouts that blew up, unless most did."""
    totals = costs.sum(axis=0)
    sound = sound_rollouts(totals)
    return float(totals[sound].mean()) if sound.mean() >= 0.5 else math.inf


def capped_objectives(*batches: Floats) -> list[Floats]:
    """Of each rollout, from each step's cost, so that batches can be compared even if some blow up.

    All are capped where the first batch would count them as blown up. Those that pass the cap
    cost up to twice as much, the sooner the more.
    """
    medians = [_typical(it.sum(axis=0)) for it in batches]
    cap = _BLOWN_UP * next((it for it in medians if it), 1e100)
    found = []
    for costs in batches:
        so_far = costs.cumsum(axis=0)
        is_lost = np.logical_or.accumulate(~(np.isfinite(so_far) & (so_far <= cap)), axis=0)
        found.append(np.where(is_lost[-1], cap * (1 + is_lost.mean(axis=0)), so_far[-1]))
    return found


def gain_over(before: Floats, after: Floats) -> tuple[float, float]:
    """The mean fall of the objective on common noise, and its standard error."""
    falls = np.subtract(*capped_objectives(before, after))
    pairs = np.add.reduceat(falls, np.arange(0, len(falls), 2))
    return float(falls.mean()), float(pairs.std() * math.sqrt(len(pairs)) / len(falls))


def has_one_path(costs: Floats) -> bool:
    """Whether all rollouts cost the same at every step."""
    return bool(np.allclose(costs, costs[:, :1], rtol=1e-6, atol=0))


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

"""Least squares, from the best of a spread of trials. Each Jacobian is one batch of rollouts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from idvrl_fem.fitting.residuals import Samples
from idvrl_fem.model.parameters import Range
from idvrl_fem.runtime.arrays import Bools, Floats
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.log import Log
from idvrl_fem.runtime.text import number

_log = Log(__name__)
_TRIALS, _MOST_STARTS, _MOST_STEPS = 64, 3, 40
_DIFFERENCE = 1e-3  # Of a range. Less would show the error of the implicit solves.
_WIDE = 3.0  # A positive range whose ends differ by this factor is searched in its logarithm.
_ROBUST, _CLOSE, _WILD = 0.05, 0.02, 1e3  # In spans of a sensor's readings.


class Scales:
    """Between the parameters and levels that run from 0 to 1 over their ranges."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ends = np.array([(it.min, it.max) for it in ranges]).T
        self._is_log = (self.ends[0] > 0) & (self.ends[1] > _WIDE * self.ends[0])
        self._ends = np.where(self._is_log, np.log(self.ends.clip(min=1e-300)), self.ends)

    def values(self, levels: Floats) -> Floats:
        plain = self._ends[0] + levels * np.ptp(self._ends, axis=0)
        return np.where(self._is_log, np.exp(plain * self._is_log), plain)

    def slopes(self, levels: Floats) -> Floats:
        return np.asarray(
            np.ptp(self._ends, axis=0) * np.where(self._is_log, self.values(levels), 1)
        )


@dataclass(frozen=True)
class Solution:
    """`jacobian` is that of `model` by the levels. `deviations` are those of the residuals."""

    levels: Floats
    model: Floats
    jacobian: Floats
    kept: Bools
    deviations: Floats
    has_converged: bool


def solve(simulated: Callable[[Floats], Floats], count: int, samples: Samples) -> Solution:
    """`simulated` takes a batch of levels to all the samples of each."""
    spans, middle = samples.spans(), np.median(samples.values)
    data = samples.values.clip(
        middle - _WILD * spans.max() - abs(middle), middle + _WILD * spans.max() + abs(middle)
    )

    @lru_cache(4)
    def linearised(levels: tuple[float, ...]) -> tuple[Floats, Floats]:
        ups, downs = ((levels + sign * _DIFFERENCE * np.eye(count)).clip(0, 1) for sign in (1, -1))
        model, *others = simulated(np.vstack([levels, ups, downs]))
        slopes = np.subtract(others[:count], others[count:]).T / (ups - downs).diagonal()
        return model, np.nan_to_num(slopes, posinf=0, neginf=0)

    def descended(first: Floats, weights: Floats, loss: str, tolerance: float) -> Any:
        return optimize.least_squares(
            lambda it: weights * (linearised(tuple(it))[0] - data),
            first,
            lambda it: weights[:, None] * linearised(tuple(it))[1],
            bounds=(0, 1),
            loss=loss,
            ftol=tolerance,
            xtol=tolerance / 10,
            gtol=None,
            max_nfev=_MOST_STEPS,
        )

    trials = np.vstack([np.full(count, 0.5), qmc.Sobol(count, rng=0).random(_TRIALS)[1:]])
    misses = np.nan_to_num(
        np.abs((simulated(trials) - data) / spans).mean(axis=1), nan=np.inf, posinf=np.inf
    )
    ends = []
    for first in trials[[it for it in misses.argsort() if np.isfinite(misses[it])][:_MOST_STARTS]]:
        if np.isfinite(linearised(tuple(first))[0]).all():
            ends.append(descended(first, 1 / (_ROBUST * spans), "soft_l1", 1e-3))
            miss = float(np.median(np.abs(ends[-1].fun)) * _ROBUST)
            _log.info("A start ends %s%% from the readings.", number(100 * miss))
            if miss < _CLOSE or (ends[1:] and np.isclose(ends[0].cost, ends[-1].cost, 0.02)):
                break
    if not ends:
        raise DivergenceError(
            "the model blows up under the log's inputs, for all values that were tried. Shorten "
            "the time step, or narrow the ranges"
        )
    found, kept = min(ends, key=lambda it: it.cost), np.zeros(0, dtype=bool)
    for _ in range(3):  # Spikes and the sensors' weights are told from a model that fits.
        residuals, before = linearised(tuple(found.x))[0] - data, kept
        if np.array_equal(before, kept := samples.without_spikes(residuals)):
            break
        found = descended(found.x, kept / samples.deviations(residuals, kept), "linear", 1e-6)
    model, jacobian = linearised(tuple(found.x))
    deviations = samples.deviations(model - data, kept)
    return Solution(found.x, model, jacobian, kept, deviations, found.status > 0)

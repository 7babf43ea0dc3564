"""Kernels for the policy's linear law and its bounds. Batches are as in `dense_layers`."""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.dense_layers import dense, standardize
from idvrl_fem.compute.kernels import compiled
from idvrl_fem.compute.lanes import LANES, add_product, filled, load, store

_f = np.float32


@compiled
def project(readings: Any, centre: Any, projection: Any, room: Any, out: Any) -> None:
    standardize(readings, centre, np.ones_like(centre), room)
    dense(projection, np.zeros(len(projection), _f), room, -np.inf, out)


@compiled
def feed_back(gains: Any, place: float, offsets: Any, features: Any, out: Any) -> None:
    """`place` counts the knots of `gains`, and may lie between two."""
    knot = int(place)
    gain = gains[knot]
    if place > knot:
        gain = gain + _f(place - knot) * (gains[knot + 1] - gain)
    dense(gain, offsets, features, -np.inf, out)


@compiled
def remember(decay: Any, intake: Any, signals: Any, memory: Any) -> None:
    """Each row of `signals` feeds `len(intake)` rows of `memory`. `decay` is lower triangular."""
    order, zero = len(intake), filled(_f(0))
    for column in range(0, memory.shape[1], LANES):
        for channel in range(len(signals)):
            first = channel * order
            for row in range(order - 1, -1, -1):
                total = add_product(zero, filled(intake[row]), load(signals, channel, column))
                for k in range(row + 1):
                    old = load(memory, first + k, column)
                    total = add_product(total, filled(decay[row, k]), old)
                store(memory, first + row, column, total)


@njit(inline="always")
def _rounding(distance: Any) -> Any:
    """Further from a corner than this, it is lost in the round-off."""
    return np.log1p(np.exp(-distance)) if distance < 20 else _f(0)


@compiled
def bound(wanted: Any, bounds: Any, softness: Any, out: Any) -> None:
    for row in range(len(softness)):
        least, greatest, soft = bounds[0, row], bounds[1, row], softness[row]
        for column in range(out.shape[1]):
            value = wanted[row, column]
            rounding = _rounding(abs(least - value) / soft) - _rounding(
                abs(value - greatest) / soft
            )
            value = np.minimum(np.maximum(value, least), greatest) + soft * rounding
            out[row, column] = np.minimum(np.maximum(value, least), greatest)

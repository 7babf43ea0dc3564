"""Normal numbers as a pure function of (key, step, row).

A rollout's noise then does not depend on the batch, thread, rank or device that computes it, and
a resumed run needs no generator state. The bits are SplitMix64's (Steele, Lea and Flood, 2014),
and the Box-Muller transform makes two normals of each word, in single precision, out to 6.6σ.
"""

from typing import Any

import numpy as np
from numba import njit

from idvrl_fem.compute.kernels import compiled

GOLDEN = 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# Rows come in tiles: the cosines of so many words, and then their sines.
TILE = 16

_f, _u = np.float32, np.uint64


@njit(inline="always")
def _mix(word: Any) -> Any:
    word = (word ^ (word >> _u(MIXING[0][0]))) * _u(MIXING[0][1])
    word = (word ^ (word >> _u(MIXING[1][0]))) * _u(MIXING[1][1])
    return word ^ (word >> _u(MIXING[2][0]))


def tile_keys(seed: int, stream: int, first: int, count: int) -> Any:
    """The counters of one tile, for the `count` rollouts or pairs that start at number `first`."""
    base = np.random.SeedSequence([seed, stream]).generate_state(1, _u)
    keys = _mix.py_func(base + np.arange(first, first + count, dtype=_u) * _u(GOLDEN))
    return keys + np.arange(TILE, dtype=_u)[:, None] * _u(GOLDEN)


# The series below stand in for calls to the C library, which would stop vectorisation.
@njit(inline="always")
def _log(x: Any) -> Any:
    bits = _f(x).view(np.int32)
    power = np.int32(np.int32(bits - 0x3F3504F3) & -0x800000)  # Leaves a factor in [√½, √2).
    factor = np.int32(bits - power).view(np.float32)
    s = (factor - _f(1)) / (factor + _f(1))
    q = s * s
    series = _f(2) + q * (_f(2 / 3) + q * (_f(2 / 5) + q * (_f(2 / 7) + q * _f(2 / 9))))
    return _f(power) * _f(0.6931471805599453 / 0x800000) + s * series


@njit(inline="always")
def _cos_and_sin(angle: Any) -> Any:
    q = angle * angle
    cos = _f(1 / 40320) - q * (_f(1 / 3628800) - q * _f(1 / 479001600))
    cos = _f(1) - q * (_f(1 / 2) - q * (_f(1 / 24) - q * (_f(1 / 720) - q * cos)))
    sin = _f(1 / 5040) - q * (_f(1 / 362880) - q * _f(1 / 39916800))
    return cos, angle * (_f(1) - q * (_f(1 / 6) - q * (_f(1 / 120) - q * sin)))


@compiled
def fill(keys: Any, step: int, out: Any, begin: int, end: int) -> None:
    """Fill the tiles from `begin` to `end`. `out` is shaped (tiles, 2, keys)."""
    for tile in range(begin, end):
        counter = _u((step * len(out) + tile) * TILE) * _u(GOLDEN)
        cosines, sines = out[tile, 0], out[tile, 1]
        for k in range(len(keys)):
            word = _mix(keys[k] + counter)
            uniform = (_f(np.int32(word >> _u(33))) + _f(0.5)) * _f(2.0**-31)
            radius = np.sqrt(abs(_f(-2) * _log(uniform)))
            cos, sin = _cos_and_sin(_f(np.int32(word & _u(0xFFFFFFFF))) * _f(np.pi * 2.0**-32))
            cosines[k] = (radius if word & _u(1 << 32) else -radius) * cos
            sines[k] = radius * sin

"""The random numbers of a batch of rollouts."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from idvrl_fem.compute.backend import Backend
from idvrl_fem.compute.normals import TILE, tile_keys
from idvrl_fem.runtime.arrays import Batch


class Stream(IntEnum):
    """A plant's channels have 0 and 1."""

    START = 2
    SENSORS = 3
    RANGES = 4


@dataclass(frozen=True)
class Layout:
    """`width` columns hold the rollouts. If they are `paired`, each two share one draw.

    Spare columns are simulated like the others: left to decay they would turn denormal, and slow.
    """

    width: int
    paired: bool

    @property
    def draws(self) -> int:
        return self.width // 2 if self.paired else self.width


class Draws:
    """At least `rows` standard normals for each draw and step."""

    def __init__(self, backend: Backend, layout: Layout, rows: int, stream: int) -> None:
        self._backend, self._layout, self._stream = backend, layout, stream
        self._normals = backend.zeros(-(-rows // (2 * TILE)) * 2 * TILE, layout.draws)
        self._wanted = self._normals[:rows]
        self._keys = np.zeros((TILE, layout.draws), np.uint64)

    def seed(self, seed: int, first_rollout: int) -> None:
        first = first_rollout // 2 if self._layout.paired else first_rollout
        self._keys[:] = tile_keys(seed, self._stream, first, self._layout.draws)

    def at(self, step: int) -> Batch:
        self._backend.normals(self._keys, step, self._normals)
        return self._wanted

    def add(self, values: Batch, out: Batch, sign: float) -> None:
        """Add each draw's column to its rollouts. The second of a pair gets `sign` times it."""
        if self._layout.paired:
            self._backend.add_to_pairs(values, out, sign)
        else:
            out += values

"""Anderson's acceleration of an iteration y ← y + step(y), for each rollout on its own."""

from collections.abc import Callable

import numpy as np

from idvrl_fem.compute.kernels import add_scaled
from idvrl_fem.runtime.arrays import Batch, Floats

_DEPTH = 3


class Anderson:
    """It keeps the last changes of the step, made orthogonal, and those of the step's goal."""

    def __init__(self, zeros: Callable[[], Batch], dots: Callable[[Batch, Batch], Floats]) -> None:
        self._spare, self._dots = [(zeros(), zeros()) for _ in range(_DEPTH)], dots
        self._known: list[tuple[Batch, Batch, Floats]] = []

    def forget(self) -> None:
        self._spare += [(change, move) for change, move, _ in self._known]
        self._known = []

    def learn(self, y: Batch, step: Batch, next_y: Batch, next_step: Batch) -> None:
        change, move = self._spare.pop() if self._spare else self._known.pop(0)[:2]
        np.subtract(next_step, step, out=change)
        np.subtract(next_y, y, out=move)
        move += change
        floor = np.full((1, y.shape[1]), 1e-290)
        for earlier, earlier_move, scale in self._known:
            share = scale * self._dots(change, earlier)
            add_scaled(change, share, earlier)
            add_scaled(move, share, earlier_move)
            floor -= 1e-4 * share**2 / scale  # What is left of a repeated direction is round-off.
        self._known.append((change, move, -1 / (self._dots(change, change)[None] + floor)))

    def improve(self, goal: Batch, step: Batch) -> None:
        for change, move, scale in self._known:
            add_scaled(goal, scale * self._dots(step, change), move)

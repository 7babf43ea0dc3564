"""The states that rollouts start from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from idvrl_fem.plant.parts import OfState
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.simulation.draws import Layout


@dataclass(frozen=True, eq=False)
class Starts:
    """The columns of `states` are equally likely. `drift` adds what depends on the ranges.

    `draw` adds a random part, anew for each pair.
    """

    states: Floats
    drift: OfState | None = None
    draw: Callable[[np.random.Generator], Floats] | None = None

    def chosen(self, seed: int, first_rollout: int, layout: Layout) -> Floats:
        """Pairs, or else rollouts, take the states in turn, in an order that the seed gives."""
        if (count := self.states.shape[1]) == 1 and not self.draw:
            return self.states.copy()
        numbers = (first_rollout + np.arange(layout.width)) // (2 if layout.paired else 1)
        states = self.states[:, np.random.default_rng(seed).permutation(count)[numbers % count]]
        if self.draw:
            drawn = [self.draw(np.random.default_rng([seed, it])) for it in np.unique(numbers)]
            states += np.column_stack(drawn)[:, numbers - numbers[0]]
        return states

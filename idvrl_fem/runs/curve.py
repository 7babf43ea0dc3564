"""The course of training."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from idvrl_fem.runtime.arrays import Arrays, Floats


@dataclass(frozen=True)
class Curve:
    """As a `Trainer` has them."""

    history: list[float]
    standing: list[float]

    @classmethod
    def stored(cls, arrays: Arrays) -> "Curve":
        return cls(arrays["history"].tolist(), arrays.get("standing", np.zeros(0)).tolist())

    def arrays(self) -> Arrays:
        return {name: np.array(values, dtype=float) for name, values in vars(self).items()}

    def settled(self, final: float) -> Floats:
        """The objective by iteration, with as little of the batches' noise as can be had."""
        if not (self.standing and self.standing[-1]):
            return np.asarray(median_filter(self.history, len(self.history) // 40 * 2 + 1))
        return final * np.array(self.standing) / self.standing[-1]

"""The mean and the variance of the fields over rollouts, with no memory for each rollout."""

from dataclasses import dataclass

import numpy as np

from idvrl_fem.runtime.arrays import Floats

_BLOWN_UP = 1e30


@dataclass(frozen=True)
class Moments:
    """`squares` sums the squared departures from the `means` over `counts` rollouts."""

    counts: Floats
    means: Floats
    squares: Floats

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, values: Floats) -> "Moments":
        """Over the columns that have not blown up."""
        if not np.abs(means := values.mean(axis=1)).max() < _BLOWN_UP:
            values = values[:, np.abs(values).max(axis=0) < _BLOWN_UP]
            means = values.sum(axis=1) / max(1, values.shape[1])
        gaps = values - means[:, None]
        return cls(np.array([float(values.shape[1])]), means, np.einsum("nr,nr->n", gaps, gaps))

    def joined(self, other: "Moments") -> "Moments":
        """By Chan's update, which loses no digits to a large mean."""
        counts, gaps = self.counts + other.counts, other.means - self.means
        share = other.counts / counts.clip(min=1)
        squares = self.squares + other.squares + gaps**2 * self.counts * share
        return Moments(counts, self.means + share * gaps, squares)

    def mean(self) -> Floats:
        return np.where(self.counts > 0, self.means, np.nan)

    def std(self, is_deterministic: bool) -> Floats:
        """One rollout tells nothing of it, unless all would be alike."""
        is_known = self.counts > (not is_deterministic)
        return np.where(is_known, np.sqrt(self.squares / (self.counts - 1).clip(min=1)), np.nan)

"""What a model leaves of the samples: spikes, the size of the rest, and how long that persists."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage, signal

from idvrl_fem.fitting.experiments import Experiment
from idvrl_fem.runtime.arrays import Bools, Floats, Ints

_WINDOW = 9
# In standard deviations: from the neighbours' residuals, and from the model.
_SPIKE, _WILD = 6.0, 15.0
_NORMAL = 1.4826  # The standard deviation of a normal, over its median distance from the middle.


class Samples:
    """Those of several experiments in a row. `series` are those of one sensor in one log."""

    def __init__(self, experiments: Sequence[Experiment]) -> None:
        self.rows: Ints = np.concatenate([it.rows for it in experiments])
        self.times: Floats = np.concatenate([it.times for it in experiments])
        self.values: Floats = np.concatenate([it.values for it in experiments])
        self.logs: Ints = np.repeat(range(len(experiments)), [len(it.rows) for it in experiments])
        cuts = np.flatnonzero(np.diff(self.rows) | np.diff(self.logs)) + 1
        self.series: list[Ints] = np.split(np.arange(len(self.rows)), cuts)

    def sensors(self) -> Iterator[Bools]:
        return (self.rows == it for it in np.unique(self.rows))

    def spans(self) -> Floats:
        """For each sample, how far its sensor's readings range, whatever their spikes."""
        found = np.ones(len(self.values))
        for own in self.sensors():
            low, high = np.quantile(self.values[own], [0.2, 0.8])
            found[own] = high - low or 1e-3 * abs(high) or 1.0
        return found

    def without_spikes(self, residuals: Floats) -> Bools:
        """A reading in steps, as a converter gives it, may be off by a step at any time."""
        kept, spans = np.isfinite(residuals), self.spans()
        for own in self.series:
            rest, steps = np.nan_to_num(residuals[own]), np.diff(np.unique(self.values[own]))
            is_stepped = 0 < len(steps) < len(own) / 2
            floor = max(
                min(steps.min(), spans[own[0]] / 10) / 2 if is_stepped else 0.0,
                1e-3 * spans[own[0]],
            )
            quick = rest - ndimage.median_filter(rest, _WINDOW, mode="mirror")
            jitter = _NORMAL * np.median(np.abs(np.diff(rest, append=rest[-1]))) / np.sqrt(2)
            kept[own] &= np.abs(quick) < _SPIKE * max(jitter, floor)
            usual = max(_NORMAL * np.median(np.abs(rest)), floor)
            kept[own] &= np.abs(rest) < max(_WILD * usual, spans[own[0]] / 2)
        return kept

    def deviations(self, residuals: Floats, kept: Bools) -> Floats:
        """For each sample, the root mean square of its sensor's residuals."""
        found = 1e-7 * self.spans()
        for own in (it for it in self.sensors() if (it & kept).any()):
            found[own] = found[own].clip(min=np.sqrt(np.square(residuals[own & kept]).mean()))
        return found

    def persistence(self, residuals: Floats, kept: Bools) -> float:
        """So many samples tell only as much as one independent one.

        It is the sum of the autocorrelation, up to where that first ends.
        """
        sums, counts = [], []
        for own in (residuals[it][kept[it]] for it in self.series):
            if len(own) > 1 and own.any():
                shares = signal.correlate(own, own, method="fft")[len(own) - 1 :] / (own @ own)
                is_gone = np.append(shares[1:] < 2 / np.sqrt(len(own)), True)
                sums.append(1 + 2 * shares[1 : is_gone.argmax() + 1].sum())
                counts.append(len(own))
        return float(np.average(sums, weights=counts)) if sums else 1.0

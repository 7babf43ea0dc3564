"""What the policy reads, for a whole batch."""

import math

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import Readings, StepContext, lag_weights
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.draws import Draws, Layout, Stream


class SensorModel:
    """The field passes a lag, gets its bias and noise, and stops at the rails."""

    def __init__(self, readings: Readings, time_step: float, backend: Backend) -> None:
        self._readings, self._time_step, self._backend = readings, time_step, backend
        self._observe = backend.operator(readings.matrix, readings.offset)
        self._drift = readings.drift and readings.drift(backend)
        self._layout: Layout | None = None
        self._noise = backend.constant(readings.noise[:, None])
        self._rails = (
            None if readings.rails is None else backend.constant(readings.rails[..., None])
        )

    def begin(self, layout: Layout, seed: int, first_rollout: int) -> None:
        if layout != self._layout:
            self._allocate(layout)
        if self._draws:
            self._draws.seed(seed, first_rollout)

    def _allocate(self, layout: Layout) -> None:
        self._layout = layout
        backend, rows = self._backend, math.prod(self._readings.shape)
        self._values = backend.zeros(rows, layout.width)
        if self._readings.lags:
            self._true, self._lagging = (backend.zeros(rows, layout.width) for _ in range(2))
        is_noisy = self._readings.noise.any()
        self._draws = Draws(backend, layout, rows, Stream.SENSORS) if is_noisy else None

    def set_ranges(self, values: Floats) -> None:
        if lags := self._readings.lags:
            self._weights = [
                *map(self._backend.constant, lag_weights(lags(values), self._time_step))
            ]

    def settle(self, state: Batch) -> None:
        """They have been at this state for long."""
        if self._readings.lags:
            self._observe(state, self._true)
            self._lagging[:] = self._true

    def follow(self, state: Batch) -> None:
        """Through one time step, which has ended at this state."""
        if self._readings.lags:
            left, _, after = self._weights
            gap = left * (self._lagging - self._true)
            self._observe(state, self._values)
            self._lagging[:] = self._true + gap + after * (self._values - self._true)
            self._true[:] = self._values

    def __call__(self, state: Batch, context: StepContext, period: int, quiet: bool) -> Batch:
        """With a column for each rollout. The two of a pair get the same noise."""
        if self._readings.lags:
            self._values[:] = self._lagging
        else:
            self._observe(state, self._values)
        if self._drift:
            self._values += self._drift(state, context)
        if (draws := self._draws) and not quiet:
            noise = draws.at(period)
            noise *= self._noise
            draws.add(noise, self._values, 1.0)
        if self._rails is not None:
            self._values[:] = self._backend.library.clip(self._values, *self._rails)
        return self._values

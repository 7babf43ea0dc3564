"""What the policy reads, for a whole batch."""

import math

from idvrl_fem.compute.backend import Backend
from idvrl_fem.plant.parts import Readings, StepContext
from idvrl_fem.runtime.arrays import Batch
from idvrl_fem.simulation.draws import Draws, Layout, Stream


class SensorModel:
    def __init__(self, readings: Readings, backend: Backend) -> None:
        self._readings, self._backend = readings, backend
        self._observe = backend.operator(readings.matrix, readings.offset)
        self._drift = readings.drift and readings.drift(backend)
        self._noise = backend.constant(readings.noise * readings.live[:, None])

    def allocate(self, layout: Layout) -> None:
        backend, rows = self._backend, math.prod(self._readings.shape)
        self._values = backend.zeros(rows, layout.width)
        self.draws = Draws(backend, layout, rows, Stream.SENSORS) if self._readings.noise else None

    def __call__(self, state: Batch, context: StepContext, period: int, quiet: bool) -> Batch:
        """With a column for each rollout. The two of a pair get the same noise."""
        self._observe(state, self._values)
        if self._drift:
            self._values += self._drift(state, context)
        if (draws := self.draws) and not quiet:
            noise = draws.at(period)
            noise *= self._noise
            draws.add(noise, self._values, 1.0)
        return self._values

"""Step responses of a plant, and what the textbook makes of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from idvrl_fem.rollout.rollouts import constant, roll_out, to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.simulation.simulator import FieldSimulator

_STEP = 0.05  # Of an input's range.
_MOST_SAMPLES = 300


class FirstOrder(NamedTuple):
    gain: float
    lag: float
    delay: float

    def tuned(self, patience: float) -> tuple[float, float]:
        """Skogestad's rule, SIMC: the gain and the integral time.

        The closed loop is to have `patience` times the delay as its time constant.
        """
        span = (1 + patience) * self.delay
        return self.lag / (self.gain * span), min(self.lag, 4 * span)


@dataclass(frozen=True)
class StepTests:
    """`responses` are for each unit of a small step, shaped (periods, actuators, readings)."""

    starts: Floats
    responses: Floats
    period: float

    @classmethod
    def of(cls, simulator: FieldSimulator) -> "StepTests":
        """From the inputs' first values, with no noise. They end where they run away."""
        drive, (least, greatest) = simulator.plant.drive, simulator.bounds
        sizes = _STEP * (greatest - least)
        sizes = np.where(np.isfinite(sizes), sizes, 0.01 / np.sqrt(simulator.gram.diagonal()))
        sizes = np.where(drive.first + sizes <= greatest, sizes, -sizes)
        steps, seen = constant(drive.first + np.vstack([0 * sizes, np.diag(sizes)])), []

        def recording(step: int, observation: Batch) -> Batch:
            seen.append(np.array(to_numpy(observation), dtype=float).reshape(drive.count + 1, -1))
            return steps(step, observation)

        recording(0, roll_out(simulator.nominal(), recording, 0, range(drive.count + 1)).final)
        readings = np.array(seen)
        responses = (readings[1:, 1:] - readings[1:, :1]) / sizes[:, None]
        is_sound = np.logical_and.accumulate(np.isfinite(responses).all(axis=(1, 2)))
        responses = np.nan_to_num(responses[: max(1, is_sound.sum())])
        return cls(readings[0, 0], responses, simulator.time_step)

    @cached_property
    def early(self) -> Floats:
        """After a quarter of the time. On an unstable plant, only that tells of the inputs."""
        return np.asarray(self.responses[min(len(self.responses) - 1, self._quarter)])

    @property
    def _quarter(self) -> int:
        sizes = np.abs(self.responses).max(axis=(1, 2))
        return int(len(sizes) // 4 + (sizes > 1e-9 * sizes.max()).argmax())

    def model(self, actuator: int, sensor: int) -> FirstOrder:
        """The nearest first-order response with a delay. The hold adds half a period to that."""
        every = -(-len(self.responses) // _MOST_SAMPLES)
        times = self.period * np.arange(1, len(self.responses) + 1)[::every]
        found = self.responses[::every, actuator, sensor]
        delays = np.append(
            0, np.geomspace(self.period / 4, max(times[-1] / 2, self.period / 4), 30)
        )
        lags = np.geomspace(self.period / 4, 20 * times[-1], 60)
        shapes = -np.expm1(-(times - delays[:, None, None]).clip(min=0) / lags[:, None])
        overlaps, squares = shapes @ found, np.square(shapes).sum(axis=2) + 1e-300
        best = np.unravel_index((overlaps**2 / squares).argmax(), squares.shape)
        gain = float(overlaps[best] / squares[best]) or 1e-300
        return FirstOrder(gain, float(lags[best[1]]), float(delays[best[0]]) + self.period / 2)

    def by_relative_gain(self, sensors: list[int]) -> tuple[int, ...]:
        """Bristol's pairing: each actuator gets a sensor whose relative gain is near 1."""
        gains = self.responses[-1][:, sensors]
        relative = gains * np.linalg.pinv(gains).T
        distances = np.where(relative > 1e-9, np.abs(np.log(relative.clip(min=1e-9))), 1e3)
        return tuple(sensors[k] for k in optimize.linear_sum_assignment(distances)[1])

    def by_strength(self, sensors: list[int]) -> tuple[int, ...]:
        """Those that each moves most. With too few, some actuators share one."""
        weakness = -np.log(np.abs(self.early[:, sensors]) + 1e-300)
        if len(sensors) < len(weakness):
            return tuple(sensors[k] for k in weakness.argmin(axis=1))
        return tuple(sensors[k] for k in optimize.linear_sum_assignment(weakness)[1])

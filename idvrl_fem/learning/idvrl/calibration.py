"""Find a problem's scales from a few probing rollouts, so that nobody sets them by hand.

Probes share their noise, so the difference between two of them is the effect of the control.
They work in whitened controls v, with u = v Γ^−½, whose effort is |v|² per unit of time.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from idvrl_fem.learning.paired.metric import whitening
from idvrl_fem.policy.networks import Cnn
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, bounds_of, rho_of
from idvrl_fem.rollout.rollouts import Rollouts, constant, roll_out, seed_for, to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats
from idvrl_fem.runtime.errors import DivergenceError

_PROBES = 32
_DESCENTS = 3


@dataclass(frozen=True)
class Calibration:
    """`window` is the number of steps for which a control is held to account."""

    window: int
    idle_objective: float


class _Prober:
    def __init__(self, simulator: Simulator, seed: int) -> None:
        self.simulator, self.seed = simulator, seed_for(seed, "probe")
        self.whitening, self.bounds = whitening(np.asarray(simulator.gram)), bounds_of(simulator)
        self.rng = np.random.default_rng(self.seed)
        self.size = len(self.whitening)

    def controls(self, whitened: Floats) -> Floats:
        controls = np.clip(whitened @ self.whitening, *self.bounds)
        return np.broadcast_to(controls, (_PROBES, self.size)).copy()

    def run(self, whitened: Floats) -> Rollouts:
        return roll_out(
            self.simulator, constant(self.controls(whitened)), self.seed, range(_PROBES)
        )

    def objectives(self, whitened: Floats) -> Floats:
        return np.nan_to_num(self.run(whitened).objectives, nan=1e300, posinf=1e300)

    def directions(self) -> Floats:
        """Unit vectors that form orthonormal bases, as many as fit. Each serves one pair."""
        count = -(-_PROBES // self.size)
        bases = np.linalg.qr(self.rng.normal(size=(count, self.size, self.size)))[0]
        return np.repeat(bases.reshape(-1, self.size)[: _PROBES // 2], 2, axis=0)


def control_sizes(simulator: Simulator) -> Floats:
    """How large each actuator's control must be to matter."""
    prober = _Prober(simulator, seed=0)
    amplitude = _amplitude(prober, prober.objectives(np.zeros(prober.size)))
    return np.asarray(amplitude * np.linalg.norm(prober.whitening, axis=0) / math.sqrt(prober.size))


def calibrate(simulator: Simulator, policy: Policy, seed: int) -> Calibration:
    prober = _Prober(simulator, seed)
    idle = prober.objectives(np.zeros(prober.size))
    if (idle >= 1e300).mean() > 0.5:
        raise DivergenceError(
            "the rollouts blow up even with no control. Shorten the time step, or lessen the noise"
        )
    amplitude = _amplitude(prober, idle)
    best, left = _best_constant(prober, idle, amplitude)
    # The spread must cover where the policy has yet to take the state. Under weak noise alone it
    # would be tiny, and small weights would already make the loop unstable.
    signs = np.tile([[1], [-1]], (_PROBES // 2, 1))
    mean, spread = _observed_statistics(
        prober, best + signs * prober.directions() * amplitude * math.sqrt(left) / 2
    )
    # Adam moves every weight alike, so many inputs would move a unit far. Filters see few.
    crowding = 1.0 if isinstance(policy.network, Cnn) else min(1.0, math.sqrt(64 / mean.size))

    # A control need never be much larger than its bounds allow.
    mixing = prober.whitening * max(amplitude, float(np.linalg.norm(best))) / math.sqrt(prober.size)
    reach, room = np.linalg.norm(mixing, axis=0), prober.bounds[1] - prober.bounds[0]
    mixing *= np.minimum(1, room / 2 / reach)
    buffers = {
        "mean": mean,
        "scale": crowding / spread,
        "offset": prober.controls(best)[0],
        "mixing": mixing,
        "bounds": prober.bounds.clip(-1e30, 1e30),
        "softness": np.minimum(reach, room) / 10,
    }
    for name, values in buffers.items():
        getattr(policy, name).copy_(torch.tensor(values))
    return Calibration(_window(prober, best, amplitude), float(np.median(idle)))


def _amplitude(prober: _Prober, idle: Floats) -> float:
    """The size of a steady control whose second-order effect equals the idle objective.

    If the objective is quadratic and can be brought near zero, the best control has this size.
    """
    simulator, directions = prober.simulator, prober.directions()
    duration, typical = simulator.steps * simulator.time_step, abs(float(np.median(idle)))
    # Any larger, and the effort alone would cost more than doing nothing.
    amplitude = largest = (
        math.sqrt(2 * typical / duration or 1 / rho_of(simulator) / duration) or 1.0
    )
    for _ in range(8):
        both = prober.objectives(amplitude * directions) + prober.objectives(
            -amplitude * directions
        )
        is_sound = idle < 1e300
        curvature = float(np.mean(both / 2 - idle, where=is_sound)) if is_sound.any() else math.nan
        factor = np.clip(math.sqrt(typical / curvature), 0.1, 10) if curvature > 0 else 1.0
        amplitude = min(amplitude * factor, largest)
        if 0.5 < factor < 2 or amplitude == largest:
            break
    return amplitude


def _best_constant(prober: _Prober, idle: Floats, amplitude: float) -> tuple[Floats, float]:
    """A few steps of conjugate gradients among steady controls, and the share of the cost left."""
    best, current = np.zeros(prober.size), idle
    direction, previous = np.zeros(prober.size), math.inf
    lengths = np.repeat(amplitude * np.geomspace(0.02, 4, _PROBES // 2), 2)[:, None]
    for _ in range(_DESCENTS):
        perturbations = 0.1 * amplitude * prober.directions()
        change = prober.objectives(best + perturbations) - prober.objectives(best - perturbations)
        slope = np.linalg.lstsq(perturbations, np.where(np.abs(change) < 1e200, change, 0))[0]
        if not slope.any():
            break
        direction, previous = slope @ slope / previous * direction - slope, float(slope @ slope)
        trials = best + lengths * direction / np.linalg.norm(direction)
        gains = (current - prober.objectives(trials)).reshape(-1, 2).mean(axis=1)
        trial = trials[2 * gains.argmax()]
        tried = prober.objectives(trial)
        if not tried.mean() < current.mean() - 0.05 * abs(current.mean()):
            break
        best, current = trial, tried
    return best, float(np.clip(np.median(current) / (np.median(idle) or 1.0), 0, 1))


def _observed_statistics(prober: _Prober, steady: Floats) -> tuple[Floats, Floats]:
    """The mean of each reading, and one spread for each entry of the first axis."""
    simulator, controls = prober.simulator, prober.controls(steady)
    sums = np.zeros((3, _PROBES, *simulator.observation_shape))

    def record(step: int, observation: Batch) -> Floats:
        values = to_numpy(observation).astype(float)
        sums[:] += (np.ones_like(values), values, values**2)
        return controls

    objectives = roll_out(simulator, record, prober.seed, range(_PROBES)).objectives
    count, total, squares = sums[:, objectives <= 100 * abs(np.nanmedian(objectives))].sum(axis=1)
    mean = total / count
    variance = (squares / count - mean**2).clip(min=0)
    spread = np.sqrt(variance.mean(axis=tuple(range(1, mean.ndim)), keepdims=True))
    return mean, np.broadcast_to(np.where(spread > 0, spread, 1.0), mean.shape)


def _window(prober: _Prober, steady: Floats, amplitude: float) -> int:
    """The number of steps that hold 95% of a short pulse's effect on the state cost."""
    simulator, pulse = prober.simulator, amplitude * prober.directions()
    first = simulator.steps // 10  # Later than the start, which may be atypical.

    def costs(sign: int) -> Floats:
        pulsed, plain = prober.controls(steady + sign * pulse), prober.controls(steady)
        return roll_out(
            simulator,
            lambda step, _: pulsed if step == first else plain,
            prober.seed,
            range(_PROBES),
        ).state_costs

    with np.errstate(all="ignore"):
        effect = np.median(np.nan_to_num(np.abs(costs(1) - costs(-1))[first:], posinf=0), axis=1)
    lag = int(np.searchsorted(np.cumsum(effect), 0.95 * effect.sum())) + 1
    # An effect that lasts to the end may last longer still.
    return lag + 1 if effect.any() and lag < 0.8 * len(effect) else simulator.steps

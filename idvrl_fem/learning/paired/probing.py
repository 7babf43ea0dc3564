"""Before training: find how hard to explore, and what the linear law should look at."""

import math

import numpy as np
import torch

from idvrl_fem.learning.paired.metric import Metric
from idvrl_fem.learning.paired.pairs import GROWTH, horizon, tame
from idvrl_fem.policy.policy import Policy
from idvrl_fem.rollout.protocols import Simulator, bounds_of
from idvrl_fem.rollout.rollouts import roll_out, seed_for, to_numpy
from idvrl_fem.runtime.arrays import Arrays, Batch, Floats
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.progress import cached

_PROBES = 32
_MOST_SAMPLES = 4000


class _Prober:
    def __init__(self, simulator: Simulator, seed: int) -> None:
        self.simulator, self.seed = simulator, seed_for(seed, "probe")
        self.rng, self.bounds = np.random.default_rng(self.seed), bounds_of(simulator)
        self.rest = np.clip(0, *self.bounds)
        self.normals = self.rng.normal(size=(simulator.steps, _PROBES, len(self.rest)))

    def run(self, spread: Floats) -> tuple[Floats, Floats]:
        """The readings after each step, and its cost."""
        found = cached(f"probe {spread.tobytes().hex()}", lambda: self._run(spread))
        return found["readings"], found["costs"]

    def _run(self, spread: Floats) -> Arrays:
        simulator, controls = self.simulator, (self.rest + self.normals @ spread).clip(*self.bounds)
        size = math.prod(simulator.observation_shape)
        readings = np.empty((simulator.steps + 1, _PROBES, size), np.float32)

        def record(step: int, observation: Batch) -> Floats:
            readings[step] = to_numpy(observation).reshape(_PROBES, -1)
            return np.asarray(controls[min(step, simulator.steps - 1)])

        done = roll_out(simulator, record, self.seed, range(_PROBES))
        record(simulator.steps, done.final)
        return {"readings": readings[1:], "costs": done.costs}


def probe(simulator: Simulator, policy: Policy, seed: int, share: float) -> tuple[Floats, float]:
    """Set the policy's fixed parts. Returns a size of the objective, and a spread for that.

    Normals times the returned matrix add about `share` of the objective to it.
    """
    prober, metric = _Prober(simulator, seed), Metric(simulator)
    plain, idle = prober.run(np.zeros_like(metric.effort))
    steps = horizon(idle, idle, GROWTH**3)
    if steps == 0:
        raise DivergenceError(
            "the rollouts blow up in their first step. Shorten the time step, or lessen the noise"
        )

    def objective() -> float:
        return float(np.nanmedian(np.abs(idle[:steps]).sum(axis=0))) or 1.0

    # At first as if exploring cost effort only, which makes its noise too large.
    spread = metric.spread(metric.effort, share * objective() / steps)
    factor = 1.0
    for _ in range(20):
        spread = factor * spread
        (perturbed, one_way), other_way = prober.run(spread), prober.run(-spread)[1]
        steps = max(1, horizon(idle, np.square(perturbed - plain).sum(axis=2), GROWTH))
        extra = ((one_way + other_way) / 2 - idle)[:steps].sum(axis=0)
        extra = np.median(np.abs(np.nan_to_num(extra, nan=np.inf, posinf=np.inf)))
        factor = float(np.clip(np.sqrt(share * objective() / extra), 0.01, 3))
        if factor > 0.5:
            break

    usual = np.nanmedian(plain[0], axis=0)
    strays = [np.square(part[:steps] - usual).sum(axis=(0, 2)) for part in (plain, perturbed)]
    sound = tame(strays[0] + strays[1])
    if not sound.any():
        raise DivergenceError("the rollouts blow up under the least control. Shorten the time step")
    every = -(-steps * _PROBES // _MOST_SAMPLES)
    samples = (part[:steps:every, sound] for part in (plain, perturbed))
    _set_readings(policy, next(samples), next(samples), prober.rng)
    reach, room = np.linalg.norm(spread, axis=0), np.ptp(prober.bounds, axis=0)
    policy.offset.copy_(torch.tensor(prober.rest))
    policy.mixing.zero_()
    policy.bounds.copy_(torch.tensor(prober.bounds.clip(-1e30, 1e30)))
    policy.softness.copy_(torch.tensor(np.minimum(reach, room) / 10))
    return spread, objective()


def standard_scaling(samples: Floats) -> tuple[Floats, Floats]:
    """The mean of each entry, and one scale for each entry of the first axis, such as a field."""
    mean = samples.mean(axis=0, dtype=float)
    others = tuple(range(1, mean.ndim))
    spread = np.sqrt(np.square(samples - mean).mean(axis=0).mean(axis=others, keepdims=True))
    # What varies by round-off only is constant.
    spread = np.maximum(spread, 1e-4 * np.abs(mean).max(axis=others, keepdims=True))
    return mean, np.broadcast_to(1 / np.where(spread > 0, spread, 1.0), mean.shape).copy()


def _set_readings(
    policy: Policy, plain: Floats, perturbed: Floats, rng: np.random.Generator
) -> None:
    """Project on the principal components of what the plant does, and of what exploring does."""
    assert policy.linear is not None
    scale = (
        standard_scaling(perturbed.reshape(-1, *policy.mean.shape))[1].ravel().astype(np.float32)
    )
    centre = plain[0].mean(axis=0)  # So an empty memory means that nothing has moved yet.
    gaps, swings = (perturbed - plain) * scale, (plain - plain.mean(axis=1, keepdims=True)) * scale
    gap_sizes, swing_sizes = (
        np.square(part).sum(axis=(1, 2))[:, None, None] for part in (gaps, swings)
    )
    course = (plain[:, :1] - centre) * scale
    rows = np.hstack(
        [
            gaps / np.sqrt(gap_sizes + 1e-30),
            swings / np.sqrt(gap_sizes + swing_sizes + 1e-30),
            course / np.sqrt(np.square(course).sum(axis=2, keepdims=True) + 1e-30),
        ]
    ).reshape(-1, len(scale))
    count = policy.linear.projection.shape[1]
    basis = rng.normal(size=(len(scale), min(len(scale), count + 32))).astype(np.float32)
    for _ in range(3):  # Subspace iteration.
        basis = np.linalg.qr(rows.T @ np.linalg.qr(rows @ basis)[0])[0]
    _, sizes, turn = np.linalg.svd((rows @ basis).astype(float), full_matrices=False)
    found = (basis @ turn[sizes > 1e-5 * sizes[0]].T)[:, :count]
    policy.linear.centre.copy_(torch.tensor(centre))
    policy.linear.projection[:, : found.shape[1]] = torch.tensor(scale[:, None] * found)

"""Open-loop trials: how hard to explore, what to look at, and whether the plant is linear."""

import hashlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.components import set_components
from idvrl_fem.learning.paired.pairs import horizon
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.rollout.protocols import Simulator, bounds_of, nominal_of, rest_of, work_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.rollout.statistics import sound_rollouts
from idvrl_fem.runtime.arrays import Arrays, Floats
from idvrl_fem.runtime.errors import DivergenceError
from idvrl_fem.runtime.progress import cached


class Probed(NamedTuple):
    """Normals times `spread` add `EXPLORATION` of the objective, which has about this `size`."""

    spread: Floats
    size: float


@dataclass
class Traits:
    """A plant that `is_linear` has one basin. One that `is_steady` responds alike at all times."""

    are_known: bool = False
    is_linear: bool = False
    is_steady: bool = False


def _respond(
    runner: RolloutRunner, simulator: Simulator, controls: Floats
) -> tuple[Floats, Floats]:
    """The readings after each step, and its cost. The noise is the same every time."""
    seed = seed_for(runner.seed, "probe")
    controls = controls.clip(*bounds_of(simulator))

    def find() -> Arrays:
        readings: list[Floats] = []
        costs = runner.open_loop(simulator, controls, seed, readings)
        return {"readings": readings[0], "costs": costs}

    found = cached(
        f"probe {work_of(simulator)} {hashlib.sha256(controls.tobytes()).hexdigest()}", find
    )
    return found["readings"], found["costs"]


def _normals(runner: RolloutRunner, steps: int) -> Floats:
    shape = steps, max(constants.PROBES, 2 * runner.ranks.size), runner.shape[2]
    return np.random.default_rng(seed_for(runner.seed, "probe")).normal(size=shape)


def probe(runner: RolloutRunner, schedule: Floats) -> Probed:
    """Around these controls, shaped (steps, actuators). It sets the policy's fixed parts."""
    policy, metric, share = runner.policy, runner.metric, constants.EXPLORATION
    normals = _normals(runner, len(schedule))

    def run(spread: Floats) -> tuple[Floats, Floats]:
        return _respond(runner, runner.simulator, schedule[:, None] + normals @ spread)

    plain, idle = run(np.zeros_like(metric.effort))
    steps = horizon(idle, idle, constants.GROWTH**3)
    if steps == 0:
        raise DivergenceError(
            "the rollouts blow up in their first step. Shorten the time step, or lessen the noise"
        )

    def size() -> float:
        return float(np.nanmedian(np.abs(idle[:steps]).sum(axis=0))) or 1.0

    # At first as if exploring cost effort only, which makes its noise too large.
    spread, factor = metric.spread(metric.effort, share * size() / steps), 1.0
    for _ in range(20):
        spread = factor * spread
        (perturbed, one_way), other_way = run(spread), run(-spread)[1]
        steps = max(1, horizon(idle, np.square(perturbed - plain).sum(axis=2), constants.GROWTH))
        extra = ((one_way + other_way) / 2 - idle)[:steps].sum(axis=0)
        extra = np.median(np.abs(np.nan_to_num(extra, nan=np.inf, posinf=np.inf)))
        factor = float(np.clip(np.sqrt(share * size() / extra), 0.01, 3))
        if factor > 0.5:
            break

    usual = np.nanmedian(plain[0], axis=0)
    strays = [np.square(part[:steps] - usual).sum(axis=(0, 2)) for part in (plain, perturbed)]
    sound = sound_rollouts(strays[0] + strays[1])
    if not sound.any():
        raise DivergenceError("the rollouts blow up under the least control. Shorten the time step")
    every = math.ceil(steps * len(sound) / constants.MOST_SAMPLES)
    rng = np.random.default_rng(seed_for(runner.seed, "components"))
    set_components(policy, plain[:steps:every, sound], perturbed[:steps:every, sound], rng)
    bounds = bounds_of(runner.simulator)
    reach, room = np.linalg.norm(spread, axis=0), np.ptp(bounds, axis=0)
    policy.offset.copy_(torch.tensor(rest_of(runner.simulator)))
    policy.mixing.zero_()
    policy.bounds.copy_(torch.tensor(bounds.clip(-1e30, 1e30)))
    policy.softness.copy_(torch.tensor(np.minimum(reach, room) / 10))
    return Probed(spread, size())


def traits_of(runner: RolloutRunner, reach: Floats) -> Traits:
    """Superposition: along a line of controls, readings are straight and the cost is a parabola.

    The lines lead from rest to steady controls as large as a search would try. Their ends are
    also applied late, which only shifts a steady plant's response.
    """
    bounds, steps, nominal = (
        bounds_of(runner.simulator),
        runner.shape[0],
        nominal_of(runner.simulator),
    )
    rest, late = rest_of(runner.simulator), steps // 2
    normals, largest = _normals(runner, 1)[0], constants.FIRST_SIZES[1]
    ways = np.array([normals[0], largest * normals[1], np.full(len(rest), largest)])
    ways = (rest + reach * np.vstack([ways, -ways])).clip(*bounds) - rest
    shares = np.vstack([np.linspace(0, 1, 4)[:, None].repeat(steps, 1), np.arange(steps) >= late])
    controls = rest + shares[..., None, None] * ways
    if nominal is runner.simulator:  # Only the same rollout of another batch has the same luck.
        responses = [_respond(runner, nominal, it) for it in controls]
        readings, costs = (np.array(it, dtype=float) for it in zip(*responses, strict=True))
    else:
        found = _respond(runner, nominal, np.hstack(controls))
        readings, costs = (np.array(np.split(it, len(shares), axis=1), float) for it in found)

    def stands_out(misses: Floats, changes: Floats, values: Floats) -> bool:
        miss, change, value = (
            np.linalg.norm(it, axis=-1).max(axis=0) for it in (misses, changes, values)
        )
        return bool((miss > constants.BEND * change + 1e-4 * value).any())

    def bends(values: Floats, order: int) -> bool:
        return stands_out(np.diff(values, order, axis=0), np.diff(values, axis=0), values)

    # Revealed errors make a convex cost, even where a limit bends it.
    has_odd_cost = not runner.blocks and bends(costs[:4].swapaxes(1, 2), 3)
    early, shifted = (readings[3] - readings[0])[: steps - late], (readings[4] - readings[0])[late:]
    varies = stands_out((shifted - early)[None], early[None], readings[:, late:])
    is_straight = not bends(readings[:4], 2)
    traits = Traits(True, is_straight and not has_odd_cost, is_straight and not varies)
    runner.journal.note(
        "The plant's responses add up, as a linear one's do. It has one basin."
        if traits.is_linear
        else "The plant or its cost is nonlinear, so it may have several basins."
    )
    return traits

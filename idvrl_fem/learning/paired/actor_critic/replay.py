"""Episodes under broad exploration, as the transitions that a Q-function is fitted to."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.rollout.rollouts import roll_out, seed_for, to_numpy
from idvrl_fem.runtime.arrays import Batch, Floats


@dataclass
class Replay:
    """From `observations` at `steps`, the `actions` led to `costs` over the next few steps, and
    then to `later` ones. What follows those counts by `discounts`, which are 0 at an episode's end.

    Actions are from -1 to 1. `totals` are the discounted costs up to the end.
    """

    observations: Floats = blank()
    steps: Floats = blank()
    actions: Floats = blank()
    costs: Floats = blank()
    later: Floats = blank()
    discounts: Floats = blank()
    totals: Floats = blank()

    def joined(self, new: "Replay", rng: np.random.Generator) -> "Replay":
        pairs = [(vars(self)[it.name], vars(new)[it.name]) for it in fields(self)]
        parts = [np.concatenate(it) if len(self.steps) else it[1] for it in pairs]
        most = constants.REPLAYED_VALUES // (2 * new.observations.shape[1] + 5)
        kept = rng.permutation(len(parts[0]))[:most]
        return Replay(*(np.asarray(it, dtype=np.float32)[kept] for it in parts))


def discount_for(steps: int) -> float:
    return 1 - 1 / float(np.clip(steps / 2, *constants.FORESIGHT))


def explored(runner: RolloutRunner, middle: Floats, half: Floats, number: int) -> Replay:
    """Each episode has noise of its own size and colour, and many a random linear feedback too.

    White noise alone would average out, and never reach a distant reward.
    """
    simulator: Any = runner.simulator
    policy, (steps, count, actuators), mine = runner.policy, runner.shape, runner.mine
    rng = np.random.default_rng(seed_for(runner.seed, "actor", number))
    least, most = np.log(constants.EXPLORATION_SIZES)
    sizes = np.exp(rng.uniform(least, most, (count, 1)))
    sizes = sizes if number else np.full_like(sizes, constants.EXPLORATION_SIZES[1])
    decays = np.exp(-1 / np.exp(rng.uniform(np.log(0.3), np.log(1 + steps / 10), (count, 1))))
    gains = rng.normal(size=(count, actuators, policy.mean.numel())) / policy.mean.numel() ** 0.5
    gains *= (2 * sizes * rng.integers(2, size=(count, 1)))[..., None]
    normals, noise = rng.normal(size=runner.shape), rng.normal(size=(count, actuators))
    seen, ended = [], []

    @torch.no_grad()
    def controller(step: int, observation: Batch) -> Floats:
        seen.append(np.array(to_numpy(observation), dtype=np.float32))
        noise[:] = decays * noise + np.sqrt(1 - decays**2) * normals[step]
        inputs, time = (
            torch.as_tensor(it).to(policy.mean) for it in (seen[-1], step * simulator.time_step)
        )
        actions = policy.outputs(inputs[None], time.reshape(1))[0][0].cpu().numpy().clip(-1, 1)
        scaled = policy.standardized(inputs).flatten(1).cpu().numpy()
        actions += (sizes * noise)[mine] + np.einsum("rao,ro->ra", gains[mine], scaled)
        return np.asarray(middle + half * actions.clip(-1, 1))

    done = roll_out(
        simulator,
        controller,
        seed_for(runner.seed, "episodes", number),
        range(count)[mine],
        lambda _: ended.append(np.array(simulator.has_ended, dtype=np.float32)),
    )
    own = np.array([*seen, to_numpy(done.final)], dtype=np.float32), done.controls, done.costs
    observations, controls, costs, ends = (
        runner.ranks.gather(it, count) for it in (*own, np.array(ended))
    )
    return _transitions(observations, (controls - middle) / half, costs, ends > 0)


def _transitions(observations: Floats, actions: Floats, costs: Floats, ended: Any) -> Replay:
    steps, discount, ahead = len(costs), discount_for(len(costs)), constants.STEPS_AHEAD
    observations = observations.reshape(*observations.shape[:2], -1)
    totals = np.zeros((steps + ahead, costs.shape[1]))
    for step in reversed(range(steps)):
        totals[step] = costs[step] + discount * totals[step + 1]
    ended[-1], later = True, (np.arange(steps) + ahead).clip(max=steps)
    is_kept = ~np.vstack([np.zeros_like(ended[:1]), ended[:-1]])
    is_kept &= np.isfinite(totals[0]) & np.isfinite(observations).all(axis=(0, 2))
    parts = (
        observations[:-1],
        np.broadcast_to(np.arange(steps)[:, None], costs.shape),
        actions,
        totals[:steps] - discount**ahead * totals[ahead:],
        observations[later],
        discount**ahead * ~ended[later - 1],
        totals[:steps],
    )
    return Replay(*(it[is_kept] for it in parts))

"""Another start for polishing, which takes the place of the search for schedules.

Episodes begin anywhere, and may end early or be rewarded once. No one schedule or linear model
serves them all, but a Q-function does.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.actor_critic.replay import Replay, explored
from idvrl_fem.learning.paired.actor_critic.updates import Critics, update
from idvrl_fem.learning.paired.components import standard_scaling
from idvrl_fem.learning.paired.refine.stage import RefineStage
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import Episodic, bounds_of, rest_of
from idvrl_fem.rollout.rollouts import seed_for
from idvrl_fem.rollout.statistics import gain_over, usual_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.text import number


@dataclass
class ActorCriticState:
    """`best` holds the best policy so far, which is at first the refined one.

    `objectives` are the actor's own, after each batch.
    """

    replay: Replay = field(default_factory=Replay)
    critics: Floats = blank()
    best: Floats = blank()
    objectives: Floats = blank()
    finished: bool = False


class ActorCriticStage:
    def __init__(self, refine: RefineStage) -> None:
        self._refine, self._runner, self.state = refine, refine.runner, ActorCriticState()

    @property
    def is_wanted(self) -> bool:
        is_episodic = isinstance(self._runner.simulator, Episodic)
        return is_episodic and kind_of(self._runner.policy.network) == "fnn"

    def takes_over(self) -> bool:
        """Once refining gains little, since its last gains would most likely be thrown away."""
        gains = self._refine.state.gains
        if not self.is_wanted or len(gains) < constants.TRIES:
            return False
        least = constants.PRECISION if self._refine.traits.is_linear else constants.LONG_STRIDE
        return bool(gains[-constants.TRIES :].sum() < least)

    @property
    def _tensors(self) -> list[torch.Tensor]:
        policy, path = self._runner.policy, self._runner.path
        buffers = policy.mean, policy.scale, policy.mixing, policy.softness
        return [*path.parameters(), *policy.network.parameters(), *buffers]

    def _range(self) -> tuple[Floats, Floats]:
        """The middle of the controls, and half their width. Probing stands in for a bound."""
        simulator = self._runner.simulator
        reach = np.outer([-1, 1], constants.UNBOUNDED_REACH * self._refine.state.reach)
        ends = np.where(
            np.isfinite(bounds := bounds_of(simulator)), bounds, rest_of(simulator) + reach
        )
        return ends.mean(axis=0), np.ptp(ends, axis=0) / 2

    def _scale_inputs(self, observations: Floats) -> None:
        policy = self._runner.policy
        if len(observations):
            scaling = standard_scaling(observations.reshape(-1, *policy.mean.shape))
            for buffer, values in zip(policy.input_scaling(), scaling, strict=True):
                buffer.copy_(torch.tensor(values))

    def _begin(self) -> None:
        """The network becomes the whole policy."""
        runner, policy, (middle, half) = self._runner, self._runner.policy, self._range()
        self.state.best = weights_of(self._tensors).cpu().numpy()
        runner.path.gains.zero_()
        runner.path.schedule.copy_(torch.tensor(middle - rest_of(runner.simulator)))
        policy.mixing.copy_(torch.tensor(np.diag(half)))
        policy.clamp_to(bounds_of(runner.simulator))
        self._scale_inputs(runner.network_inputs(np.diag(half), runner.shape[0]))

    def iterate(self) -> float:
        state, runner, count = self.state, self._runner, len(self.state.objectives)
        if not count:
            self._begin()
        seed = seed_for(runner.seed, "critic", count)
        new = explored(runner, *self._range(), count)
        state.replay = state.replay.joined(new, np.random.default_rng(seed))
        if not count:
            self._scale_inputs(new.observations)
        if len(state.replay.steps):
            self._learn(torch.Generator().manual_seed(seed))
        refined, validation = self._refine.state, runner.validation()
        state.objectives = np.append(state.objectives, usual_objective(validation))
        if is_best := gain_over(refined.validation, validation)[0] > 0:
            state.best, refined.validation = weights_of(self._tensors).cpu().numpy(), validation
            refined.horizon = runner.shape[0]
        runner.journal.note(
            f"On {len(state.replay.steps):,} transitions, the actor's objective is "
            f"{number(state.objectives[-1])}{', the best so far' * is_best}."
        )
        if self._has_settled():
            self.return_to_the_best()
            self.state = ActorCriticState(finished=True)
        return float(state.objectives[-1])

    def _learn(self, generator: torch.Generator) -> None:
        state, policy = self.state, self._runner.policy
        inputs = policy.mean.numel() + len(policy.offset) + 1
        critics, targets = (Critics(inputs, generator).to(policy.mean.device) for _ in range(2))
        if state.critics.size:
            set_weights([*critics.parameters()], torch.from_numpy(state.critics))
        targets.load_state_dict(critics.state_dict())
        update(policy, critics, targets, state.replay, self._runner.shape[0], generator)
        state.critics = weights_of([*critics.parameters()]).cpu().numpy()

    def _has_settled(self) -> bool:
        """Its last batches have added little to all that it has gained."""
        objectives, patience = self.state.objectives, constants.ACTOR_PATIENCE
        if len(objectives) <= patience:
            return False
        best, sound = objectives.min(), objectives[np.isfinite(objectives)]
        span = min(abs(best), np.ptp(sound)) if len(sound) else math.inf
        is_flat = not objectives[:-patience].min() - best > constants.AGREEMENT * span
        return is_flat or len(objectives) >= constants.MOST_ACTOR_BATCHES

    @property
    def is_running(self) -> bool:
        return bool(self.state.best.size)

    def return_to_the_best(self) -> None:
        set_weights(self._tensors, torch.from_numpy(self.state.best))

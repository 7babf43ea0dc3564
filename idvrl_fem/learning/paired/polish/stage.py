"""Stochastic gradient descent on the pairs' own costs, with Polyak's averaging.

It assumes nothing of the plant, and so mends what the model got wrong.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from idvrl_fem.learning.adam import Adam
from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import natural_steps, sampled_gradient
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.polish import network
from idvrl_fem.learning.paired.polish.slopes import sampled_slopes
from idvrl_fem.learning.paired.refine.stage import RefineState
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.networks import kind_of
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import (
    hides_parameters,
    is_deterministic,
    shows_state,
    tolerated_cost_of,
)
from idvrl_fem.rollout.statistics import gain_over, has_one_path, usual_objective
from idvrl_fem.runtime.arrays import Floats
from idvrl_fem.runtime.text import percent


@dataclass
class PolishState:
    """`best` holds the best weights so far, and `validation` their costs. `gains` is by round.

    `pace` scales both the network's learning rate and the linear law's steps. An earlier run has
    polished a policy that `is_warm`, and may have left it a network that `was_awake`.
    """

    spread: Floats = blank()
    curvature: Floats = blank()
    size: float = 0.0
    horizon: int = 0
    window: int = 0
    pace: float = 1.0
    iterations: int = 0
    warmth: int = 0
    mean: Floats = blank()
    best: Floats = blank()
    validation: Floats = blank()
    gains: Floats = blank()
    is_warm: bool = False
    was_awake: bool = False
    finished: bool = False


class PolishStage:
    """Works in rounds. The mean weights of each are validated, and kept if clearly better."""

    def __init__(self, runner: RolloutRunner, learning_rate: float) -> None:
        self._runner, self._rate, self.state = runner, learning_rate, PolishState()
        self._batches = math.ceil(constants.VALIDATION_ROLLOUTS / max(runner.rollouts, 32))
        if is_deterministic(runner.simulator):
            self._batches = 1

    @cached_property
    def adam(self) -> Adam | None:
        own = self._runner.policy.network
        return None if kind_of(own) == "linear" else Adam(own, self._runner.ranks)

    def begin(self, refined: RefineState, is_warm: bool = False) -> None:
        state, runner, known = self.state, self._runner, refined.curvature
        state.curvature = known[np.arange(runner.shape[0]).clip(max=len(known) - 1)]
        state.horizon, state.validation = refined.horizon, refined.validation
        self._measure(refined.least_size)
        if self._may_be_optimal and refined.promises.min(initial=1) < constants.PRECISION:
            # On a single path, nothing can beat the best schedule, and refining has found that.
            state.finished = is_deterministic(runner.simulator) and has_one_path(
                runner.tried_on(runner.simulator, 0)[0]
            )
        state.is_warm, state.was_awake = is_warm, runner.policy.uses_network
        if self.adam and not state.was_awake:
            network.wake(runner, self._spread(1.0), state.horizon)
        state.best, state.validation = self._weights(), runner.validation(self._batches)
        self._measure(state.size)

    @property
    def _parameters(self) -> list[torch.nn.Parameter]:
        return [*(self.adam.parameters if self.adam else ()), *self._runner.path.parameters()]

    def _weights(self) -> Floats:
        return weights_of(self._parameters).cpu().numpy()

    def _set(self, weights: Floats) -> None:
        set_weights(self._parameters, torch.from_numpy(weights))

    def _spread(self, share: float) -> Floats:
        state = self.state
        curvature = state.curvature[: state.horizon].mean(axis=0)
        return self._runner.metric.spread(curvature, share * state.size / state.horizon)

    def _measure(self, least_size: float) -> None:
        state = self.state
        size = abs(usual_objective(state.validation[: state.horizon]))
        state.size = max(size if math.isfinite(size) else 0.0, least_size)
        state.spread = self._spread(constants.FINE_EXPLORATION)

    def iterate(self) -> PairedRollouts:
        state, paired = self.state, self._runner.paired(self.state.spread)
        if state.iterations % constants.ROUND == 0:
            state.horizon = max(state.horizon, paired.horizon(constants.GROWTH))
            self._measure(1e-3 * state.size)
            window = self._runner.window(state.spread, paired.plain.costs[: state.horizon])
            # Too short a window biases the slopes, and too long a one only adds noise.
            state.window, state.mean = max(window, int(0.8 * state.window)), self._weights()
        if not self._descend(paired):
            self._set_back("The rollouts have run wild")
        share = 2 / (state.iterations % constants.ROUND + 2)  # The later weights count for more.
        state.mean = state.mean + np.float32(share) * (self._weights() - state.mean)
        state.iterations += 1
        if state.iterations % constants.ROUND == 0:
            self._end_round()
        return paired

    def _descend(self, paired: PairedRollouts) -> bool:
        state, runner, sound = self.state, self._runner, paired.sound(self.state.horizon)
        paired = paired.cut(state.horizon, sound)
        if sound.mean() < 0.5 or usual_objective(paired.plain.costs) > 10 * state.size:
            return False
        slopes = sampled_slopes(paired, runner.policy, state.window)
        state.warmth += 1
        rate = self._rate * state.pace * min(1, state.warmth / constants.WARM_UP)
        # In units of the objective, the slopes stay within single precision.
        if self.adam and not network.descend(runner, self.adam, slopes / state.size, sound, rate):
            return False
        curvature, ridge = state.curvature[: state.horizon], constants.POLISH_RIDGE
        gradient = sampled_gradient(runner.policy, paired.explored, slopes, curvature)
        steps = natural_steps(runner.path, runner.metric, gradient, ridge, shrink=False)
        if (promise := sum(it.promise for it in steps)) > 0:
            # Near the optimum the promise is all noise, and steps of length a keep a/2 of it.
            length = min(0.5, 2 * constants.JITTER * state.size / promise)
            for step in steps:
                step.take(runner.path, state.pace * length)
        return True

    def _set_back(self, why: str) -> None:
        state = self.state
        self.return_to_the_best()
        if self.adam:
            self.adam.forget()
        state.mean, state.warmth = state.best, 0
        state.pace = max(state.pace / 2, constants.LEAST_PACE)
        self._runner.journal.note(f"{why}, so it returns to the best weights, at half the pace.")

    def _compare(self) -> tuple[float, float, Floats]:
        """The policy's gain over the best as a share, its standard error, and its costs."""
        state = self.state
        validation = self._runner.validation(state.validation.shape[1] // self._runner.rollouts)
        gain, error = gain_over(state.validation[: state.horizon], validation[: state.horizon])
        return float(np.clip(gain / state.size, -1, 1)), min(error / state.size, 0.99), validation

    def _contest(self) -> float:
        """Validate the round's mean weights. Returns their gain, or 0 if that may be chance."""
        state = self.state
        self._set(state.mean)
        gain, error, validation = self._compare()
        verdict = "are kept" if gain > error else "are not kept"
        self._runner.journal.note(
            f"The round's mean weights gain {percent(gain)} ± {percent(error)}, and {verdict}."
        )
        gain = 0.0 if abs(gain) <= error else gain
        if gain > 0:
            state.best, state.validation = state.mean, validation
        state.gains = np.append(state.gains, max(gain, 0))
        return gain

    def _end_round(self) -> None:
        state, weights, worthwhile = self.state, self._weights(), constants.WORTHWHILE
        gain = self._contest()
        self._set(weights)
        if gain < -worthwhile:
            self._set_back("That is a loss")
        else:
            factor = 1.2 if gain > worthwhile / 2 else 0.8
            state.pace = float(np.clip(factor * state.pace, constants.LEAST_PACE, 1))
        # A descent that has paid for long is given longer to get over a setback.
        rounds = constants.QUIET_ROUNDS + math.ceil((state.gains > worthwhile).sum() / 3)
        rounds -= state.is_warm or (self._may_be_optimal and not state.gains.any())
        is_quiet = self.recent_gain(rounds) < constants.QUIET_GAIN * rounds
        state.finished = len(state.gains) >= rounds and is_quiet

    @property
    def _may_be_optimal(self) -> bool:
        """With the time and the whole state, the refined law is the best one near its course."""
        runner, simulator = self._runner, self._runner.simulator
        is_known = shows_state(simulator, False) and not hides_parameters(simulator)
        is_ours = kind_of(runner.policy.network) != "custom"
        return is_known and is_ours and runner.policy.time_input and bool(runner.blocks)

    def recent_gain(self, rounds: int) -> float:
        """As a share of the objective, which counts for less if that is far within tolerance."""
        slack = tolerated_cost_of(self._runner.simulator) / self.state.size
        return float(self.state.gains[-rounds:].sum() / np.clip(slack, 1, constants.MOST_SLACK))

    def return_to_the_best(self) -> None:
        self._set(self.state.best)

    def conclude(self) -> None:
        """Leave the best weights in the policy, and a built-in network only if it pays."""
        state, policy = self.state, self._runner.policy
        if state.iterations % constants.ROUND:
            self._contest()
        self.return_to_the_best()
        if kind_of(policy.network) in ("linear", "custom"):
            return
        if not (state.gains.any() or state.was_awake):
            policy.mixing.zero_()
            self._runner.journal.note("No round has gained, so the network is left out.")
            return
        mixing = policy.mixing.clone()
        network.hand_over(self._runner, state.spread, state.curvature[: state.horizon])
        gain, _, validation = self._compare()
        if is_needed := gain < -constants.WORTHWHILE:
            policy.mixing.copy_(mixing)
            self.return_to_the_best()
        else:
            state.validation = validation
        self._runner.journal.note(
            f"With the linear law in its place, the objective changes by {percent(-gain)}, so the "
            f"network is {'kept' if is_needed else 'left out'}."
        )

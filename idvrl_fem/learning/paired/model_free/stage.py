"""The second stage: short steps of the whole policy, on the pairs' own costs.

It assumes nothing of the plant, and so mends what the model got wrong.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from idvrl_fem.learning.adam import Adam
from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired.model_based.stage import ModelBasedState
from idvrl_fem.learning.paired.model_free.imitation import imitate
from idvrl_fem.learning.paired.natural import PolicyGradient, natural_step
from idvrl_fem.learning.paired.pairs import GROWTH, PairedRollouts
from idvrl_fem.learning.paired.probing import standard_scaling
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.networks import Cnn, kind_of
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import is_deterministic, tolerated_cost_of
from idvrl_fem.rollout.statistics import gain_over, in_window, mean_objective
from idvrl_fem.runtime.arrays import Floats

# Shares of the objective: what exploring adds, and what the noise of the path's steps may add.
_EXPLORATION, _JITTER = 0.004, 0.005
_RIDGE = 1e-2
_ROUND, _WARM_UP, _VALIDATION_ROLLOUTS = 20, 10, 200
_LEAST_PACE = 1e-3
# Training ends when so many rounds, or the last third of them, gain less than this together.
_PATIENCE, _WORTHWHILE = 4, 0.001
_MOST_SLACK = 20.0
# 2/β for a pair, as a multiple of the median difference within pairs.
_TAMED = 8.0


@dataclass
class ModelFreeState:
    """`best` holds the best weights so far, and `validation` their costs. `gains` is by round.

    `pace` scales both the network's learning rate and the path's steps.
    """

    spread: Floats = blank()
    curvature: Floats = blank()
    size: float = 0.0
    longest: float = 1.0
    horizon: int = 0
    window: int = 0
    pace: float = 1.0
    iterations: int = 0
    warmth: int = 0
    mean: Floats = blank()
    best: Floats = blank()
    validation: Floats = blank()
    gains: Floats = blank()
    finished: bool = False


class ModelFreeStage:
    """Works in rounds. The mean weights of each are validated, and kept if clearly better."""

    def __init__(self, runner: RolloutRunner, learning_rate: float) -> None:
        self._runner, self._rate = runner, learning_rate
        self.state, self.adam = ModelFreeState(), Adam(runner.policy.network, runner.ranks)
        self._batches = math.ceil(_VALIDATION_ROLLOUTS / max(runner.rollouts, 32))
        if is_deterministic(runner.simulator):
            self._batches = 1

    def begin(self, fitted: ModelBasedState) -> None:
        state, steps = self.state, self._runner.shape[0]
        state.curvature = fitted.curvature[np.arange(steps).clip(max=len(fitted.curvature) - 1)]
        state.horizon, state.longest = fitted.horizon, max(fitted.length / 2, 0.2)
        state.size, state.validation = fitted.least_size, fitted.validation
        self._measure(least_size=fitted.least_size)
        self._wake_network()
        state.best, state.validation = self._weights(), self._runner.validation(self._batches)
        self._measure(least_size=state.size)

    @property
    def _parameters(self) -> list[torch.nn.Parameter]:
        return [*self.adam.parameters, *self._runner.path.parameters()]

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
        size = abs(mean_objective(state.validation[: state.horizon]))
        state.size = max(size if math.isfinite(size) else 0.0, least_size)
        state.spread = self._spread(_EXPLORATION)

    def _wake_network(self) -> None:
        """Scale its inputs to what it will see, and its outputs to what the objective can bear."""
        policy = self._runner.policy
        if len(inputs := self._runner.network_inputs(self._spread(0.1), self.state.horizon)):
            mean, scale = standard_scaling(inputs)
            # Adam moves every weight alike, so many inputs would move a unit far. Filters see few.
            scale *= 1.0 if isinstance(policy.network, Cnn) else min(1.0, math.sqrt(64 / mean.size))
            for buffer, values in zip(policy.input_scaling(), (mean, scale), strict=True):
                buffer.copy_(torch.tensor(values))
        mixing = 2 * self._spread(1.0)
        if kind_of(policy.network) == "custom":
            imitate(self._runner, mixing, self._spread(0.3), self.state.horizon)
        else:
            policy.mixing.copy_(torch.tensor(mixing))
            policy.network.get_parameter("last.weight").detach().zero_()

    def iterate(self, paired: PairedRollouts, number: int) -> None:
        state = self.state
        if state.iterations % _ROUND == 0:
            state.horizon = max(state.horizon, paired.horizon(GROWTH, self._runner.policy))
            self._measure(least_size=1e-3 * state.size)
            window = self._runner.window(number, state.spread, paired.plain.costs[: state.horizon])
            # Too short a window biases the slopes, and too long a one only adds noise.
            state.window, state.mean = max(window, int(0.8 * state.window)), self._weights()
        if not self._descend(paired):
            self._set_back()
        share = 2 / (state.iterations % _ROUND + 2)  # The later weights count for more.
        state.mean = state.mean + np.float32(share) * (self._weights() - state.mean)
        state.iterations += 1
        if state.iterations % _ROUND == 0:
            self._end_round()

    def _descend(self, paired: PairedRollouts) -> bool:
        state, runner, horizon = self.state, self._runner, self.state.horizon
        sound = paired.sound(horizon)
        paired = paired.cut(horizon, sound)
        if sound.mean() < 0.5 or mean_objective(paired.plain.costs) > 10 * state.size:
            return False
        weights = pair_weights(paired.explored.costs - paired.plain.costs, state.window)
        slopes = weights[..., None] * (paired.normals @ np.linalg.pinv(paired.spread, rtol=1e-10).T)

        everyone = np.zeros((horizon, *runner.shape[1:]))
        everyone[:, sound] = slopes / state.size  # Which keeps them within single precision.
        self.adam.clear_gradient()
        runner.driver.backward(everyone[:, runner.mine], sound[runner.mine])
        if not self.adam.join_gradient():
            return False
        state.warmth += 1
        self.adam.step(self._rate * state.pace * min(1, state.warmth / _WARM_UP))

        trajectories, memory, seen = paired.explored, runner.path.memory(), slice(runner.path.width)
        gradient = PolicyGradient(
            memory.features(trajectories.components, trajectories.controls)[:-1, :, seen],
            slopes,
            state.curvature[:horizon],
            runner.policy.bound_slope(trajectories.wanted).mean(axis=1),
            memory.units(trajectories.components, trajectories.controls)[seen],
        )
        step = natural_step(runner.path, self._runner.metric, gradient, _RIDGE, shrink=False)
        if step.promise > 0:
            # Near the optimum the promise is all noise, and steps of length a keep a/2 of it.
            length = min(state.longest, 2 * _JITTER * state.size / step.promise)
            step.take(runner.path, state.pace * length)
        return True

    def _set_back(self) -> None:
        state = self.state
        self._set(state.best)
        self.adam.forget()
        state.mean, state.warmth, state.pace = state.best, 0, max(state.pace / 2, _LEAST_PACE)

    def _contest(self) -> float:
        """Validate the round's mean weights. Returns their gain, or 0 if that may be chance."""
        state = self.state
        self._set(state.mean)
        validation = self._runner.validation(state.validation.shape[1] // self._runner.rollouts)
        gain, error = gain_over(state.validation[: state.horizon], validation[: state.horizon])
        gain = 0.0 if abs(gain) <= error else float(np.clip(gain / state.size, -1, 1))
        if gain > 0:
            state.best, state.validation = state.mean, validation
        state.gains = np.append(state.gains, max(gain, 0))
        return gain

    def _end_round(self) -> None:
        state, weights = self.state, self._weights()
        gain = self._contest()
        self._set(weights)
        if gain < -_WORTHWHILE:
            self._set_back()
        else:
            factor = 1.2 if gain > _WORTHWHILE / 2 else 0.8
            state.pace = float(np.clip(factor * state.pace, _LEAST_PACE, 1))
        patience = max(_PATIENCE, len(state.gains) // 3)
        state.finished = len(state.gains) >= patience and self.recent_gain(patience) < _WORTHWHILE

    def recent_gain(self, rounds: int) -> float:
        """As a share of the objective, which counts for less if that is far within tolerance."""
        slack = np.clip(tolerated_cost_of(self._runner.simulator) / self.state.size, 1, _MOST_SLACK)
        return float(self.state.gains[-rounds:].sum() / slack)

    def conclude(self) -> None:
        """Leave the best weights in the policy."""
        if self.state.iterations % _ROUND:
            self._contest()
        self._set(self.state.best)


def pair_weights(changes: Floats, window: int) -> Floats:
    """The Gibbs weight that each explored rollout loses to its partner, in units of cost.

    `changes` are the differences of their costs, and Δ is their sum over the window. With weights
    softmax(−β J) on the two, this is (4/β)(½ − w) = (2/β) tanh(β Δ/2): Δ, with outliers tamed.
    """
    to_come = in_window(changes, window)
    to_come -= to_come.mean(axis=1, keepdims=True)
    reach = _TAMED * np.median(np.abs(to_come), axis=1, keepdims=True).clip(min=1e-300)
    return np.asarray(reach * np.tanh(to_come / reach))

"""The second stage: short steps of the whole policy, on the twins' own costs.

It assumes nothing of the plant, and so mends what the critic got wrong.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.descent import Descent, set_weights, weights_of
from idvrl_fem.learning.fitted_stage import FittedState
from idvrl_fem.learning.imitation import imitate
from idvrl_fem.learning.natural import Evidence, natural_step
from idvrl_fem.learning.networks import Cnn, kind_of
from idvrl_fem.learning.probing import standard_scaling
from idvrl_fem.learning.protocol import is_deterministic, tolerated_cost_of
from idvrl_fem.learning.state import blank
from idvrl_fem.learning.twins import GROWTH, Rig, Twins, gain_over, mean_objective
from idvrl_fem.learning.updates import twin_weights

# Shares of the objective: what the nudges add, and what the noise of the path's steps may add.
_EXPLORATION, _JITTER = 0.004, 0.005
_RIDGE = 1e-2
_ROUND, _WARM_UP, _JUDGED_ROLLOUTS = 20, 10, 200
_LEAST_PACE = 1e-3
# Training ends when so many rounds, or the last third of them, gain less than this together.
_PATIENCE, _WORTHWHILE = 4, 0.001
_MOST_SLACK = 20.0


@dataclass
class SampledState:
    """`best` holds the best weights so far, and `judged` their costs. `gains` is by round.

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
    judged: Floats = blank()
    gains: Floats = blank()
    finished: bool = False


class SampledStage:
    """Works in rounds. The mean weights of each are judged, and kept if they are clearly better."""

    def __init__(self, rig: Rig, learning_rate: float) -> None:
        self._rig, self._rate = rig, learning_rate
        self.state, self.descent = SampledState(), Descent(rig.policy.network, rig.team)
        self._batches = math.ceil(_JUDGED_ROLLOUTS / max(rig.rollouts, 32))
        if is_deterministic(rig.simulator):
            self._batches = 1

    def begin(self, fitted: FittedState) -> None:
        state, steps = self.state, self._rig.shape[0]
        state.curvature = fitted.curvature[np.arange(steps).clip(max=len(fitted.curvature) - 1)]
        state.horizon, state.longest = fitted.horizon, max(fitted.length / 2, 0.2)
        state.size, state.judged = fitted.least_size, fitted.judged
        self._measure(least_size=fitted.least_size)
        self._wake_network()
        state.best, state.judged = self._weights(), self._rig.judged(self._batches)
        self._measure(least_size=state.size)

    @property
    def _parameters(self) -> list[torch.nn.Parameter]:
        return [*self.descent.parameters, *self._rig.path.parameters()]

    def _weights(self) -> Floats:
        return weights_of(self._parameters).cpu().numpy()

    def _set(self, weights: Floats) -> None:
        set_weights(self._parameters, torch.from_numpy(weights))

    def _spread(self, share: float) -> Floats:
        state = self.state
        curvature = state.curvature[: state.horizon].mean(axis=0)
        return self._rig.metric.spread(curvature, share * state.size / state.horizon)

    def _measure(self, least_size: float) -> None:
        state = self.state
        size = abs(mean_objective(state.judged[: state.horizon]))
        state.size = max(size if math.isfinite(size) else 0.0, least_size)
        state.spread = self._spread(_EXPLORATION)

    def _wake_network(self) -> None:
        """Scale its inputs to what it will see, and its outputs to what the objective can bear."""
        policy = self._rig.policy
        if len(inputs := self._rig.network_inputs(self._spread(0.1), self.state.horizon)):
            mean, scale = standard_scaling(inputs)
            # Adam moves every weight alike, so many inputs would move a unit far. Filters see few.
            scale *= 1.0 if isinstance(policy.network, Cnn) else min(1.0, math.sqrt(64 / mean.size))
            for buffer, values in zip(policy.input_scaling(), (mean, scale), strict=True):
                buffer.copy_(torch.tensor(values))
        mixing = 2 * self._spread(1.0)
        if kind_of(policy.network) == "custom":
            imitate(self._rig, mixing, self._spread(0.3), self.state.horizon)
        else:
            policy.mixing.copy_(torch.tensor(mixing))
            policy.network.get_parameter("last.weight").detach().zero_()

    def iterate(self, twins: Twins, number: int) -> None:
        state = self.state
        if state.iterations % _ROUND == 0:
            state.horizon = max(state.horizon, twins.horizon(GROWTH, self._rig.policy))
            self._measure(least_size=1e-3 * state.size)
            window = self._rig.window(number, state.spread, twins.plain.costs[: state.horizon])
            # Too short a window biases the slopes, and too long a one only adds noise.
            state.window, state.mean = max(window, int(0.8 * state.window)), self._weights()
        if not self._descend(twins):
            self._set_back()
        share = 2 / (state.iterations % _ROUND + 2)  # The later weights count for more.
        state.mean = state.mean + np.float32(share) * (self._weights() - state.mean)
        state.iterations += 1
        if state.iterations % _ROUND == 0:
            self._end_round()

    def _descend(self, twins: Twins) -> bool:
        state, rig, horizon = self.state, self._rig, self.state.horizon
        sound = twins.sound(horizon)
        twins = twins.cut(horizon, sound)
        if sound.mean() < 0.5 or mean_objective(twins.plain.costs) > 10 * state.size:
            return False
        weights = twin_weights(twins.explored.costs - twins.plain.costs, state.window)
        slopes = weights[..., None] * (twins.normals @ np.linalg.pinv(twins.spread, rtol=1e-10).T)

        everyone = np.zeros((horizon, *rig.shape[1:]))
        everyone[:, sound] = slopes / state.size  # Which keeps them within single precision.
        self.descent.clear_gradient()
        rig.driver.backward(everyone[:, rig.mine], sound[rig.mine])
        if not self.descent.join_gradient():
            return False
        state.warmth += 1
        self.descent.step(self._rate * state.pace * min(1, state.warmth / _WARM_UP))

        tape, memory, seen = twins.explored, rig.path.memory(), slice(rig.path.width)
        evidence = Evidence(
            memory.features(tape.components, tape.controls)[:-1, :, seen],
            slopes,
            state.curvature[:horizon],
            rig.policy.bound_slope(tape.wanted).mean(axis=1),
            memory.units(tape.components, tape.controls)[seen],
        )
        step = natural_step(rig.path, self._rig.metric, evidence, _RIDGE, shrink=False)
        if step.promise > 0:
            # Near the optimum the promise is all noise, and steps of length a keep a/2 of it.
            length = min(state.longest, 2 * _JITTER * state.size / step.promise)
            step.take(rig.path, state.pace * length)
        return True

    def _set_back(self) -> None:
        state = self.state
        self._set(state.best)
        self.descent.forget()
        state.mean, state.warmth, state.pace = state.best, 0, max(state.pace / 2, _LEAST_PACE)

    def _contest(self) -> float:
        """Judge the round's mean weights. Returns their gain, or 0 if that may be chance."""
        state = self.state
        self._set(state.mean)
        judged = self._rig.judged(state.judged.shape[1] // self._rig.rollouts)
        gain, error = gain_over(state.judged[: state.horizon], judged[: state.horizon])
        gain = 0.0 if abs(gain) <= error else float(np.clip(gain / state.size, -1, 1))
        if gain > 0:
            state.best, state.judged = state.mean, judged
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
        slack = np.clip(tolerated_cost_of(self._rig.simulator) / self.state.size, 1, _MOST_SLACK)
        return float(self.state.gains[-rounds:].sum() / slack)

    def conclude(self) -> None:
        """Leave the best weights in the policy."""
        if self.state.iterations % _ROUND:
            self._contest()
        self._set(self.state.best)

"""The first stage: long steps of the linear path, on slopes that a fitted critic has smoothed."""

from dataclasses import dataclass, field, replace

import numpy as np

from idvrl_fem.arrays import Bools, Floats
from idvrl_fem.learning.critic import Critic
from idvrl_fem.learning.descent import set_weights, weights_of
from idvrl_fem.learning.evidence import Inquiry
from idvrl_fem.learning.memory import FEW_READINGS, make_memory
from idvrl_fem.learning.natural import Evidence, Step, natural_step
from idvrl_fem.learning.probing import probe
from idvrl_fem.learning.protocol import poles_of
from idvrl_fem.learning.responses import Responses
from idvrl_fem.learning.state import blank
from idvrl_fem.learning.twins import GROWTH, Rig, Twins, gain_over, mean_objective

# What the nudges add to the objective, as a share of it.
_EXPLORATION = 0.5
_GENTLE_EXPLORATION = 0.05  # Enough where the errors are revealed.
# Far from the optimum, gains on features that hardly vary are guesses, and may destabilise.
_FIRST_RIDGE, _LAST_RIDGE = 3e-2, 1e-5
_GOOD_PLAN, _MOST_POOR_PLANS = 0.02, 3
_TRIES, _MOST_FAILURES = 5, 3
_PRECISION, _LEAST_BATCHES, _MOST_BATCHES = 0.003, 5, 40
# A step that was tried, with what it rested on and what it gained.
_Taken = tuple[Evidence, Step, float]


@dataclass
class FittedState:
    """`least_size` stands in for an objective of zero. `judged` are the policy's judged costs."""

    spread: Floats = blank()
    least_size: float = 0.0
    exploration: float = _EXPLORATION
    growth: float = GROWTH
    horizon: int = 1
    ridge: float = _FIRST_RIDGE
    length: float = 1.0
    breadth: float = 0.1
    failures: int = 0
    poor_plans: int = 0
    promise: float = 1.0
    finished: bool = False
    judged: Floats = blank()
    curvature: Floats = blank()
    critic: Critic = field(default_factory=Critic)
    responses: Responses = field(default_factory=Responses)


class FittedStage:
    def __init__(self, rig: Rig) -> None:
        self.rig, self.state = rig, FittedState()
        self._memory, (steps, _, actuators) = rig.path.memory(), rig.shape
        components, poles = rig.path.projection.shape[1], poles_of(rig.simulator)
        # If the readings cannot tell the state, the critic remembers even if the policy does not.
        if (components < FEW_READINGS or poles) and not rig.path.memory_size:
            self._memory = make_memory(components, actuators, steps, poles)

    def begin(self) -> None:
        """From a blank linear path."""
        rig = self.rig
        for part in (*rig.path.parameters(), rig.path.projection):
            part.zero_()
        with rig.in_variants():
            spread, size = probe(rig.simulator, rig.policy, rig.seed, _EXPLORATION)
            self.state = FittedState(spread, 1e-12 * size, judged=rig.judged())
        self.state.curvature = rig.metric.effort[None]

    def reopen(self) -> None:
        """Go on with the policy, on a plant that has changed a little."""
        old = self.state
        with self.rig.in_variants():
            self.state = replace(
                old, judged=self.rig.judged(), critic=Critic(), responses=Responses()
            )
        self.state.failures, self.state.finished, self.state.length = 0, False, 1.0
        self.state.poor_plans = min(old.poor_plans, _MOST_POOR_PLANS - self.rig.policy.bounded)

    @property
    def is_nearly_settled(self) -> bool:
        state = self.state
        is_whole = state.horizon == self.rig.shape[0]
        return is_whole and state.ridge < 1e-3 and state.promise * state.length < 3 * _PRECISION

    def iterate(self, twins: Twins) -> None:
        state, horizon = self.state, twins.horizon(self.state.growth, self.rig.policy)
        steps = self.rig.shape[0]
        # A plan can cope with growth that sets in late, and is never followed by a shorter view.
        is_late = horizon > steps / 2 and twins.sound(steps).mean() > 0.75
        if self.rig.blocks and (is_late or state.horizon == steps):
            horizon = steps
        sound = twins.sound(horizon)
        try:
            is_better = horizon and sound.any() and self._improve(twins.cut(horizon, sound), sound)
        except np.linalg.LinAlgError:  # A loop that ran wild has spoiled the fit.
            is_better, state.critic, state.responses = False, Critic(), Responses()
        if not is_better:
            state.failures, state.spread = state.failures + 1, state.spread / 4
        # Each batch moves the fit by its share, so the error left is the step times their number.
        count = state.critic.count
        is_settled = count >= _LEAST_BATCHES and count * state.promise < _PRECISION
        is_settled &= state.ridge == _LAST_RIDGE
        is_settled |= bool(self.rig.variants) and state.poor_plans >= _MOST_POOR_PLANS
        if is_settled or count >= _MOST_BATCHES or state.failures >= _MOST_FAILURES:
            # If the growth cannot be stopped, or was no growing mode, look further regardless.
            state.finished = horizon == self.rig.shape[0] or state.growth >= GROWTH**4
            state.growth, state.failures = state.growth * GROWTH, 0
            state.critic.forget(0)

    def _improve(self, twins: Twins, sound: Bools) -> bool:
        state, rig, metric = self.state, self.rig, self.rig.metric
        size = max(abs(mean_objective(twins.plain.costs)), state.least_size)
        inquiry = Inquiry(state.critic, rig, self._memory, metric, twins, state.breadth, size)
        state.horizon = len(twins.normals)
        taken = (
            self._replay(inquiry, twins, sound, size) if rig.variants else self._ask(inquiry, size)
        )
        if taken is None:
            return False
        evidence, step, gain = taken
        state.curvature, left = evidence.curvature, float(np.clip(1 - gain / size, 0.01, 1))
        state.promise = step.promise / size
        # What was learned under a much worse policy says little about the present one's states.
        state.critic.forget(left**4)
        if state.length < 0.2:  # The batch may have had too few states to pin the gain down.
            state.breadth = min(1.0, 2 * state.breadth)

        extra = (twins.explored.costs - twins.plain.costs).sum(axis=0).mean()
        most = _GENTLE_EXPLORATION if inquiry.can_plan else _EXPLORATION
        factor = 0.25 if extra > 4 * most * size else 1.5
        state.exploration = float(np.clip(factor * state.exploration, 1e-4, most))
        cost = state.exploration * left * size / state.horizon
        state.spread = metric.spread(state.curvature.mean(axis=0), cost)
        return True

    def _ask(self, inquiry: Inquiry, size: float) -> _Taken | None:
        """Follow the critic's plan while that pays, and else its slopes."""
        state, path, metric = self.state, self.rig.path, self.rig.metric
        parameters, taken = list(path.parameters()), None
        start = weights_of(parameters), state.judged, state.length
        plans = inquiry.can_plan and state.poor_plans < _MOST_POOR_PLANS
        if plans and (planned := inquiry.of_a_plan()):
            step = natural_step(path, metric, planned[0], state.ridge, shrink=True)
            state.length, step = 1.0, replace(step, promise=planned[1])
            gain = self._search(step, size, _TRIES if planned[1] > _GOOD_PLAN * size else 2)
            state.poor_plans = 0 if gain > _GOOD_PLAN * size else state.poor_plans + 1
            taken = (planned[0], step, gain) if gain > 0 else None
        # A plan that the plant bears out only in part may lead astray, so the slopes compete.
        if (taken is None or state.length < 1) and (evidence := inquiry.of_the_policy()):
            end = weights_of(parameters), state.judged, state.length
            set_weights(parameters, start[0])
            state.judged, state.length = start[1], start[2] if taken is None else 1.0
            step = natural_step(path, metric, evidence, state.ridge, shrink=True)
            gain = self._search(step, size)
            if taken is None or gain > taken[2]:
                state.poor_plans, taken = state.poor_plans + bool(taken), (evidence, step, gain)
            else:
                set_weights(parameters, end[0])
                state.judged, state.length = end[1:]
        if taken is None:
            return None
        if taken[2] < 0.05 * size:
            state.ridge = max(_LAST_RIDGE, state.ridge / 3)
        return taken

    def _replay(self, inquiry: Inquiry, twins: Twins, sound: Bools, size: float) -> _Taken | None:
        """The critic knows only the mean plant, and a law for that may ring on the variants."""
        state, rig = self.state, self.rig
        step = state.responses.best_step(
            rig, self._memory, twins, np.flatnonzero(sound), state.ridge
        )
        if step is None or (evidence := inquiry.of_the_policy()) is None:
            return None
        state.length = 1.0
        gain = self._search(step, size)
        is_done = state.ridge == _LAST_RIDGE and gain < _PRECISION * size
        state.poor_plans += is_done and inquiry.can_plan
        is_trusted = gain > step.promise / 3 or step.promise < _GOOD_PLAN * size
        state.ridge = float(np.clip(state.ridge * (0.1 if is_trusted else 3), _LAST_RIDGE, 1))
        return evidence, step, gain

    def _search(self, step: Step, size: float, tries: int = _TRIES) -> float:
        """Shorten the step until it keeps its promise on the judged noise, and take it.

        Returns the gain. A step that promises less than chance can show must only do no harm.
        """
        state, path = self.state, self.rig.path
        parameters, length = list(path.parameters()), min(1.0, 3 * state.length)
        before = kept = weights_of(parameters)
        best, reference = -np.inf, state.judged[: state.horizon]
        for _ in range(tries):
            step.take(path, length)
            judged = self.rig.judged()
            gain, error = gain_over(reference, judged[: state.horizon])
            chance = min(2 * error + 1e-5 * size, 0.02 * size)
            if gain < best:
                break
            if gain + chance >= 0:
                best, kept = gain, weights_of(parameters)
                state.judged, state.length = judged, length
                if gain + chance >= min(step.promise * length * (2 - length), size) / 3:
                    break
            set_weights(parameters, before)
            length /= 3
        set_weights(parameters, kept)
        if best > 1e-3 * size:
            state.failures = 0
        elif state.ridge < 10 * _LAST_RIDGE:
            state.failures += kept is before or state.length < 0.1
        return 0.0 if kept is before else best

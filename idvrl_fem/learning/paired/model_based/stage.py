"""The first stage: long steps of the linear law, on the slopes of an identified model."""

from dataclasses import dataclass, field, replace

import numpy as np

from idvrl_fem.learning.checkpoints import blank
from idvrl_fem.learning.paired.model_based.gradients import GradientEstimator
from idvrl_fem.learning.paired.model_based.identification import IdentifiedModel
from idvrl_fem.learning.paired.model_based.responses import Responses
from idvrl_fem.learning.paired.natural import PolicyGradient, Step, natural_step
from idvrl_fem.learning.paired.pairs import GROWTH, PairedRollouts
from idvrl_fem.learning.paired.probing import probe
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.memory import FEW_READINGS, make_memory
from idvrl_fem.policy.weights import set_weights, weights_of
from idvrl_fem.rollout.protocols import poles_of
from idvrl_fem.rollout.statistics import gain_over, mean_objective
from idvrl_fem.runtime.arrays import Bools, Floats

# What exploring adds to the objective, as a share of it.
_EXPLORATION = 0.5
_GENTLE_EXPLORATION = 0.05  # Enough where the errors are revealed.
# Far from the optimum, gains on features that hardly vary are guesses, and may destabilise.
_FIRST_RIDGE, _LAST_RIDGE = 3e-2, 1e-5
_GOOD_PLAN, _MOST_POOR_PLANS = 0.02, 3
_TRIES, _MOST_FAILURES = 5, 3
_PRECISION, _LEAST_BATCHES, _MOST_BATCHES = 0.003, 5, 40
# A step that was tried, with what it rested on and what it gained.
_Taken = tuple[PolicyGradient, Step, float]


@dataclass
class ModelBasedState:
    """`least_size` stands in for an objective of zero. `validation` has the policy's costs."""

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
    validation: Floats = blank()
    curvature: Floats = blank()
    identified: IdentifiedModel = field(default_factory=IdentifiedModel)
    responses: Responses = field(default_factory=Responses)


class ModelBasedStage:
    def __init__(self, runner: RolloutRunner) -> None:
        self.runner, self.state = runner, ModelBasedState()
        self._memory, (steps, _, actuators) = runner.path.memory(), runner.shape
        components, poles = runner.path.projection.shape[1], poles_of(runner.simulator)
        # If the readings cannot tell the state, the model remembers even if the policy does not.
        if (components < FEW_READINGS or poles) and not runner.path.memory_size:
            self._memory = make_memory(components, actuators, steps, poles)

    def begin(self) -> None:
        """From a blank linear law."""
        runner = self.runner
        for part in (*runner.path.parameters(), runner.path.projection):
            part.zero_()
        with runner.in_variants():
            spread, size = probe(runner.simulator, runner.policy, runner.seed, _EXPLORATION)
            self.state = ModelBasedState(spread, 1e-12 * size, validation=runner.validation())
        self.state.curvature = runner.metric.effort[None]

    def reopen(self) -> None:
        """Go on with the policy, on a plant that has changed a little."""
        old = self.state
        with self.runner.in_variants():
            self.state = replace(
                old,
                validation=self.runner.validation(),
                identified=IdentifiedModel(),
                responses=Responses(),
            )
        self.state.failures, self.state.finished, self.state.length = 0, False, 1.0
        self.state.poor_plans = min(old.poor_plans, _MOST_POOR_PLANS - self.runner.policy.bounded)

    @property
    def is_nearly_settled(self) -> bool:
        state = self.state
        is_whole = state.horizon == self.runner.shape[0]
        return is_whole and state.ridge < 1e-3 and state.promise * state.length < 3 * _PRECISION

    def iterate(self, paired: PairedRollouts) -> None:
        state, horizon = self.state, paired.horizon(self.state.growth, self.runner.policy)
        steps = self.runner.shape[0]
        # A plan can cope with growth that sets in late, and is never followed by a shorter view.
        is_late = horizon > steps / 2 and paired.sound(steps).mean() > 0.75
        if self.runner.blocks and (is_late or state.horizon == steps):
            horizon = steps
        sound = paired.sound(horizon)
        try:
            is_better = horizon and sound.any() and self._improve(paired.cut(horizon, sound), sound)
        except np.linalg.LinAlgError:  # A loop that ran wild has spoiled the fit.
            is_better, state.identified, state.responses = False, IdentifiedModel(), Responses()
        if not is_better:
            state.failures, state.spread = state.failures + 1, state.spread / 4
        # Each batch moves the fit by its share, so the error left is the step times their number.
        count = state.identified.count
        is_settled = count >= _LEAST_BATCHES and count * state.promise < _PRECISION
        is_settled &= state.ridge == _LAST_RIDGE
        is_settled |= bool(self.runner.variants) and state.poor_plans >= _MOST_POOR_PLANS
        if is_settled or count >= _MOST_BATCHES or state.failures >= _MOST_FAILURES:
            # If the growth cannot be stopped, or was no growing mode, look further regardless.
            state.finished = horizon == self.runner.shape[0] or state.growth >= GROWTH**4
            state.growth, state.failures = state.growth * GROWTH, 0
            state.identified.forget(0)

    def _improve(self, paired: PairedRollouts, sound: Bools) -> bool:
        state, runner, metric = self.state, self.runner, self.runner.metric
        size = max(abs(mean_objective(paired.plain.costs)), state.least_size)
        estimator = GradientEstimator(
            state.identified, runner, self._memory, metric, paired, state.breadth, size
        )
        state.horizon = len(paired.normals)
        taken = (
            self._improve_closed_loop(estimator, paired, sound, size)
            if runner.variants
            else self._ask(estimator, size)
        )
        if taken is None:
            return False
        gradient, step, gain = taken
        state.curvature, left = gradient.curvature, float(np.clip(1 - gain / size, 0.01, 1))
        state.promise = step.promise / size
        # What was learned under a much worse policy says little about the present one's states.
        state.identified.forget(left**4)
        if state.length < 0.2:  # The batch may have had too few states to pin the gain down.
            state.breadth = min(1.0, 2 * state.breadth)

        extra = (paired.explored.costs - paired.plain.costs).sum(axis=0).mean()
        most = _GENTLE_EXPLORATION if estimator.can_plan else _EXPLORATION
        factor = 0.25 if extra > 4 * most * size else 1.5
        state.exploration = float(np.clip(factor * state.exploration, 1e-4, most))
        cost = state.exploration * left * size / state.horizon
        state.spread = metric.spread(state.curvature.mean(axis=0), cost)
        return True

    def _ask(self, estimator: GradientEstimator, size: float) -> _Taken | None:
        """Follow the model's plan while that pays, and else its slopes."""
        state, path, metric = self.state, self.runner.path, self.runner.metric
        parameters, taken = list(path.parameters()), None
        start = weights_of(parameters), state.validation, state.length
        plans = estimator.can_plan and state.poor_plans < _MOST_POOR_PLANS
        if plans and (planned := estimator.of_a_plan()):
            step = natural_step(path, metric, planned[0], state.ridge, shrink=True)
            state.length, step = 1.0, replace(step, promise=planned[1])
            gain = self._search(step, size, _TRIES if planned[1] > _GOOD_PLAN * size else 2)
            state.poor_plans = 0 if gain > _GOOD_PLAN * size else state.poor_plans + 1
            taken = (planned[0], step, gain) if gain > 0 else None
        # A plan that the plant bears out only in part may lead astray, so the slopes compete.
        if (taken is None or state.length < 1) and (gradient := estimator.of_the_policy()):
            end = weights_of(parameters), state.validation, state.length
            set_weights(parameters, start[0])
            state.validation, state.length = start[1], start[2] if taken is None else 1.0
            step = natural_step(path, metric, gradient, state.ridge, shrink=True)
            gain = self._search(step, size)
            if taken is None or gain > taken[2]:
                state.poor_plans, taken = state.poor_plans + bool(taken), (gradient, step, gain)
            else:
                set_weights(parameters, end[0])
                state.validation, state.length = end[1:]
        if taken is None:
            return None
        if taken[2] < 0.05 * size:
            state.ridge = max(_LAST_RIDGE, state.ridge / 3)
        return taken

    def _improve_closed_loop(
        self, estimator: GradientEstimator, paired: PairedRollouts, sound: Bools, size: float
    ) -> _Taken | None:
        """The model knows only the mean plant, and a law for that may ring on the variants."""
        state, runner = self.state, self.runner
        step = state.responses.best_step(
            runner, self._memory, paired, np.flatnonzero(sound), state.ridge
        )
        if step is None or (gradient := estimator.of_the_policy()) is None:
            return None
        state.length = 1.0
        gain = self._search(step, size)
        is_done = state.ridge == _LAST_RIDGE and gain < _PRECISION * size
        state.poor_plans += is_done and estimator.can_plan
        is_trusted = gain > step.promise / 3 or step.promise < _GOOD_PLAN * size
        state.ridge = float(np.clip(state.ridge * (0.1 if is_trusted else 3), _LAST_RIDGE, 1))
        return gradient, step, gain

    def _search(self, step: Step, size: float, tries: int = _TRIES) -> float:
        """Shorten the step until it keeps its promise on the validation noise, and take it.

        Returns the gain. A step that promises less than chance can show must only do no harm.
        """
        state, path = self.state, self.runner.path
        parameters, length = list(path.parameters()), min(1.0, 3 * state.length)
        before = kept = weights_of(parameters)
        best, reference = -np.inf, state.validation[: state.horizon]
        for _ in range(tries):
            step.take(path, length)
            validation = self.runner.validation()
            gain, error = gain_over(reference, validation[: state.horizon])
            sampling_error = min(2 * error + 1e-5 * size, 0.02 * size)
            if gain < best:
                break
            if gain + sampling_error >= 0:
                best, kept = gain, weights_of(parameters)
                state.validation, state.length = validation, length
                if gain + sampling_error >= min(step.promise * length * (2 - length), size) / 3:
                    break
            set_weights(parameters, before)
            length /= 3
        set_weights(parameters, kept)
        if best > 1e-3 * size:
            state.failures = 0
        elif state.ridge < 10 * _LAST_RIDGE:
            state.failures += kept is before or state.length < 0.1
        return 0.0 if kept is before else best

"""From the identified model's Q-function to the policy gradient."""

import numpy as np
import torch

from idvrl_fem.learning.paired.metric import Metric
from idvrl_fem.learning.paired.model_based.identification import IdentifiedModel, Samples
from idvrl_fem.learning.paired.model_based.local_model import QFunction
from idvrl_fem.learning.paired.model_based.planning import best_plan
from idvrl_fem.learning.paired.natural import LEAST_FREEDOM, PolicyGradient, within_bounds
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.policy.memory import Memory
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.runtime.arrays import Floats


class GradientEstimator:
    """The model learns from pairs, which may end before the rollouts do, and is then asked.

    An answer that is not finite is None.
    """

    def __init__(
        self,
        identified: IdentifiedModel,
        runner: RolloutRunner,
        memory: Memory,
        metric: Metric,
        paired: PairedRollouts,
        breadth: float,
        size: float,
    ) -> None:
        self._policy, self._metric, path = runner.policy, metric, runner.path
        plain, explored = (
            Samples(
                memory.features(it.components, it.controls), it.controls, it.state_costs, it.errors
            )
            for it in (paired.plain, paired.explored)
        )
        (horizon, _, actuators), self._seen = plain.controls.shape, slice(path.width)
        self._units = units = memory.units(paired.explored.components, explored.controls)
        known = memory.response(path.projection.shape[1], actuators)
        identified.learn(plain, explored, units, known, runner.shape[0])
        self._model = identified.model(plain, metric.effort, runner.blocks, size)
        self._is_whole, self._bounds = horizon == runner.shape[0], bounds_of(runner.simulator)
        self.can_plan = self._is_whole and bool(runner.blocks)

        self._law = np.tensordot(path.hats(horizon).T, path.gains.cpu().numpy(), 1)
        self._freedom = runner.policy.bound_slope(paired.plain.wanted).mean(axis=1)
        self._means, self._usual, self._applied = (
            part.mean(axis=1, keepdims=True, dtype=float)
            for part in (plain.features[:-1], paired.plain.wanted, plain.controls)
        )
        self._swings, self._sizes = _swings(
            identified, plain, explored, self._means, units, breadth
        )

    def _bounded(self, wanted: Floats) -> Floats:
        policy = self._policy
        return np.asarray(
            policy.bound(torch.as_tensor(wanted, device=policy.offset.device)).cpu().numpy()
        )

    def of_the_policy(self) -> PolicyGradient | None:
        """The slopes of the present policy's own cost to come."""
        policy, seen, units, swings = self._policy, self._seen, self._units, self._swings
        means, usual, applied, law, freedom = (
            self._means,
            self._usual,
            self._applied,
            self._law,
            self._freedom,
        )
        gains = np.zeros((*freedom.shape, len(units)))
        gains[..., seen] = freedom[..., None] * law
        q_function = self._model.q_function(gains)
        if not all(np.isfinite(part).all() for part in q_function):
            return None
        q_function = q_function._replace(curvature=self._metric.mended(q_function.curvature))
        if not self._is_whole:
            # The first step looks farthest ahead. Until the growth stops, its best law serves all.
            swings = (swings * np.median(self._sizes) / (self._sizes + 1e-100)).reshape(
                1, -1, len(units)
            )
            q_function = QFunction(*(part[:1] for part in q_function))
            means, usual, applied, law, gains, freedom = (
                part[:1] for part in (means, usual, applied, law, gains, freedom)
            )
        wanted = usual + swings[..., seen] @ law.mT
        controls = self._bounded(wanted)
        strays = controls - applied - swings @ gains.mT
        slopes = (
            q_function.slopes[:, None]
            + swings @ q_function.by_state.mT
            + strays @ q_function.curvature
        )
        if policy.bounded:
            # A control that is stuck at a bound must still be able to come back.
            passed, is_drawn_in = policy.bound_slope(wanted), (wanted - controls) * slopes > 0
            slopes *= np.where(is_drawn_in, passed.clip(LEAST_FREEDOM), passed)
        return PolicyGradient(
            (means + swings)[..., seen], slopes, q_function.curvature, freedom, units[seen]
        )

    def of_a_plan(self) -> tuple[PolicyGradient, float] | None:
        """Slopes that lead to the model's best course and its gains, and what that would gain."""
        policy, seen = self._policy, self._seen
        softness = policy.softness.cpu().numpy()
        try:
            plan = best_plan(self._model, self._bounds, 4 * softness)
        except np.linalg.LinAlgError:
            return None
        if not all(np.isfinite(part).all() for part in plan):
            return None
        # What must be wanted, for the rounded clamp to give these controls.
        rooms = np.abs(plan.controls - self._bounds[:, None]).clip(min=0.01 * softness) / softness
        shifts = softness * np.log(-np.expm1(-rooms))
        goal = plan.controls + shifts[0] - shifts[1]
        freedom = policy.bound_slope(goal)
        departures = plan.states[:, None] + self._swings
        best = goal[:, None] + self._swings @ plan.gains.mT / freedom.clip(min=0.3)[:, None]
        misses = self._usual + departures[..., seen] @ self._law.mT - best
        # Further beyond a bound is just as good.
        misses *= (freedom > 0.1)[:, None] | (misses * (goal - plan.controls)[:, None] < 0)
        curvature = self._metric.mended(plan.curvature)
        slopes = misses @ within_bounds(curvature, freedom)
        features = (self._means + departures)[..., seen]
        return PolicyGradient(features, slopes, curvature, freedom, self._units[seen]), plan.promise


def _swings(
    identified: IdentifiedModel,
    plain: Samples,
    explored: Samples,
    means: Floats,
    units: Floats,
    breadth: float,
) -> tuple[Floats, Floats]:
    """The departures from the means at which to ask the model, and each step's size of them.

    They are the plant's own, and those again with a little of what exploring did, and with
    `breadth` times what earlier batches showed. So a plant with no noise gets feedback too.
    """
    own = (plain.features[:-1] - means).astype(np.float32)
    more = 0.3 * (explored.features[:-1] - plain.features[:-1])
    sizes = np.sqrt(np.square(own + more).mean(axis=1) @ units**2)[:, None, None]
    more += breadth * sizes.astype(np.float32) * identified.usual_swings(units, own.shape[:2])
    return np.hstack([own, own + more - more.mean(axis=1, keepdims=True)], dtype=float), sizes

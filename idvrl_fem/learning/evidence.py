"""From the critic's outlook to the slopes that the linear path is regressed on."""

import numpy as np
import torch

from idvrl_fem.arrays import Floats
from idvrl_fem.learning.critic import Critic, Samples
from idvrl_fem.learning.fitted_model import Outlook
from idvrl_fem.learning.memory import Memory
from idvrl_fem.learning.metric import Metric
from idvrl_fem.learning.natural import LEAST_FREEDOM, Evidence, within_bounds
from idvrl_fem.learning.planning import best_plan
from idvrl_fem.learning.protocol import bounds_of
from idvrl_fem.learning.twins import Rig, Twins


class Inquiry:
    """The critic learns from twins, which may end before the rollouts do, and is then asked.

    An answer that is not finite is None.
    """

    def __init__(
        self,
        critic: Critic,
        rig: Rig,
        memory: Memory,
        metric: Metric,
        twins: Twins,
        breadth: float,
        size: float,
    ) -> None:
        self._policy, self._metric, path = rig.policy, metric, rig.path
        plain, explored = (
            Samples(
                memory.features(it.components, it.controls), it.controls, it.state_costs, it.errors
            )
            for it in (twins.plain, twins.explored)
        )
        (horizon, _, actuators), self._seen = plain.controls.shape, slice(path.width)
        self._units = units = memory.units(twins.explored.components, explored.controls)
        known = memory.response(path.projection.shape[1], actuators)
        critic.learn(plain, explored, units, known, rig.shape[0])
        self._model = critic.model(plain, metric.effort, rig.blocks, size)
        self._is_whole, self._bounds = horizon == rig.shape[0], bounds_of(rig.simulator)
        self.can_plan = self._is_whole and bool(rig.blocks)

        self._law = np.tensordot(path.hats(horizon).T, path.gains.cpu().numpy(), 1)
        self._freedom = rig.policy.bound_slope(twins.plain.wanted).mean(axis=1)
        self._means, self._usual, self._applied = (
            part.mean(axis=1, keepdims=True, dtype=float)
            for part in (plain.features[:-1], twins.plain.wanted, plain.controls)
        )
        self._swings, self._sizes = _swings(critic, plain, explored, self._means, units, breadth)

    def _bounded(self, wanted: Floats) -> Floats:
        policy = self._policy
        return np.asarray(
            policy.bound(torch.as_tensor(wanted, device=policy.offset.device)).cpu().numpy()
        )

    def of_the_policy(self) -> Evidence | None:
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
        outlook = self._model.outlook(gains)
        if not all(np.isfinite(part).all() for part in outlook):
            return None
        outlook = outlook._replace(curvature=self._metric.mended(outlook.curvature))
        if not self._is_whole:
            # The first step looks farthest ahead. Until the growth stops, its best law serves all.
            swings = (swings * np.median(self._sizes) / (self._sizes + 1e-100)).reshape(
                1, -1, len(units)
            )
            outlook = Outlook(*(part[:1] for part in outlook))
            means, usual, applied, law, gains, freedom = (
                part[:1] for part in (means, usual, applied, law, gains, freedom)
            )
        wanted = usual + swings[..., seen] @ law.mT
        controls = self._bounded(wanted)
        strays = controls - applied - swings @ gains.mT
        slopes = outlook.slopes[:, None] + swings @ outlook.by_state.mT + strays @ outlook.curvature
        if policy.bounded:
            # A control that is stuck at a bound must still be able to come back.
            passed, is_drawn_in = policy.bound_slope(wanted), (wanted - controls) * slopes > 0
            slopes *= np.where(is_drawn_in, passed.clip(LEAST_FREEDOM), passed)
        return Evidence(
            (means + swings)[..., seen], slopes, outlook.curvature, freedom, units[seen]
        )

    def of_a_plan(self) -> tuple[Evidence, float] | None:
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
        return Evidence(features, slopes, curvature, freedom, self._units[seen]), plan.promise


def _swings(
    critic: Critic, plain: Samples, explored: Samples, means: Floats, units: Floats, breadth: float
) -> tuple[Floats, Floats]:
    """The departures from the means at which to ask the critic, and each step's size of them.

    They are the plant's own, and those again with a little of what the nudges did, and with
    `breadth` times what earlier batches showed. So a plant with no noise gets feedback too.
    """
    own = (plain.features[:-1] - means).astype(np.float32)
    more = 0.3 * (explored.features[:-1] - plain.features[:-1])
    sizes = np.sqrt(np.square(own + more).mean(axis=1) @ units**2)[:, None, None]
    more += breadth * sizes.astype(np.float32) * critic.usual_swings(units, own.shape[:2])
    return np.hstack([own, own + more - more.mean(axis=1, keepdims=True)], dtype=float), sizes

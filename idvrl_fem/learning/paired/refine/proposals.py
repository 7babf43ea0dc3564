"""Two ways from the identified model to steps of the linear law: policy iteration, and iLQG."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from idvrl_fem.learning.paired import constants
from idvrl_fem.learning.paired.natural import PolicyGradient, Step, natural_steps, within_bounds
from idvrl_fem.learning.paired.pairs import PairedRollouts
from idvrl_fem.learning.paired.refine.identification import IdentifiedModel
from idvrl_fem.learning.paired.refine.local_model import LocalModel, QFunction
from idvrl_fem.learning.paired.refine.planning import best_plan
from idvrl_fem.learning.paired.refine.regression import Transitions
from idvrl_fem.learning.paired.runner import RolloutRunner
from idvrl_fem.rollout.protocols import bounds_of
from idvrl_fem.runtime.arrays import Floats


def swings_to_serve(identified: IdentifiedModel, batch: Transitions, breadth: float) -> Floats:
    """The departures from the mean features at which the law is to be right.

    They are the plant's own, and those again with a little of what exploring did, and with
    `breadth` times what earlier batches showed. So a plant with no noise gets feedback too.
    """
    own = (batch.plain[:-1] - batch.means[:, None, : batch.size]).astype(np.float32)
    more = 0.3 * (batch.explored[:-1] - batch.plain[:-1])
    sizes = _sizes(own + more, batch.units).astype(np.float32)
    more += breadth * sizes * identified.usual_swings(batch.units, own.shape[:2])
    return np.hstack([own, own + more - more.mean(axis=1, keepdims=True)], dtype=float)


def _sizes(swings: Floats, units: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(swings).mean(axis=1) @ units**2)[:, None, None])


class Proposals:
    """For pairs that may end before the rollouts do. Each way yields its steps one by one.

    A step rests on the law as the one before has left it. `curvature` is the last that was found.
    """

    def __init__(
        self,
        runner: RolloutRunner,
        paired: PairedRollouts,
        batch: Transitions,
        model: LocalModel,
        swings: Floats,
    ) -> None:
        self._runner, self._model, self._swings, self._units = runner, model, swings, batch.units
        self._seen, self.is_whole = (
            slice(runner.path.live_gains().shape[2]),
            len(swings) == runner.shape[0],
        )
        self.curvature: Floats | None = None
        self._freedom = runner.policy.bound_slope(paired.plain.wanted).mean(axis=1)
        self._means = batch.means[:, None, : batch.size]
        self._usual = paired.plain.wanted.mean(axis=1, keepdims=True, dtype=float)

    def _law(self) -> Floats:
        return self._runner.path.gains_by_step(len(self._swings))

    def _steps(self, features: Floats, slopes: Floats, freedom: Floats, ridge: float) -> list[Step]:
        assert self.curvature is not None
        runner, seen = self._runner, self._seen
        gradient = PolicyGradient(
            features[..., seen], slopes, self.curvature, freedom, self._units[seen]
        )
        return natural_steps(runner.path, runner.metric, gradient, ridge, shrink=True)

    def evaluate_the_policy(self) -> QFunction | None:
        """None if it is not finite."""
        gains = np.zeros((*self._freedom.shape, len(self._units)))
        gains[..., self._seen] = self._freedom[..., None] * self._law()
        q_function = self._model.q_function(gains)
        if not all(np.isfinite(part).all() for part in q_function):
            return None
        # The first step looks farthest ahead. Until the growth stops, its best law serves all.
        kept = slice(None if self.is_whole else 1)
        self.curvature = self._runner.metric.mended(q_function.curvature[kept])
        return QFunction(*(it[kept] for it in q_function))._replace(curvature=self.curvature)

    def by_policy_iteration(self, ridge: float) -> Iterator[Step]:
        """Newton's step on the present policy's cost to come. It suits any form of the law."""
        if (q_function := self.evaluate_the_policy()) is None:
            return
        gains, policy, swings = q_function.gains, self._runner.policy, self._swings
        kept = slice(len(gains))
        if not self.is_whole:
            sizes = _sizes(swings, self._units)
            swings = (swings * np.median(sizes) / (sizes + 1e-100)).reshape(1, -1, swings.shape[2])
        wanted = self._usual[kept] + swings[..., self._seen] @ self._law()[kept].mT
        controls = policy.bound(torch.as_tensor(wanted, device=policy.offset.device)).cpu().numpy()
        strays = controls - self._model.controls[kept, None] - swings @ gains.mT
        slopes = q_function.slopes[:, None] + swings @ q_function.by_state.mT
        slopes += strays @ q_function.curvature
        if policy.bounded:
            # A control that is stuck at a bound must still be able to come back.
            passed, is_drawn_in = policy.bound_slope(wanted), (wanted - controls) * slopes > 0
            slopes *= np.where(is_drawn_in, passed.clip(constants.LEAST_FREEDOM), passed)
        yield from self._steps(self._means[kept] + swings, slopes, self._freedom[kept], ridge)

    def by_planning(self, ridge: float) -> Iterator[Step]:
        """Towards the model's best course within the bounds, and the gains around that."""
        runner, policy = self._runner, self._runner.policy
        has_time, softness = len(runner.path.schedule) > 1, policy.softness.cpu().numpy()
        # One law for all steps is fitted to the bounds' forces too, which a rough plan has wrong.
        leeway = constants.PLAN_LEEWAY * has_time
        plan = best_plan(self._model, bounds_of(runner.simulator), softness, leeway)
        if plan is None:
            return
        goal = policy.wanted_for(plan.controls) + plan.beyond
        best = goal[:, None] + self._swings @ plan.gains.mT
        freedom = policy.bound_slope(best).mean(axis=1)
        self.curvature = runner.metric.mended(plan.curvature)

        def misses() -> Floats:
            """What the law would want on the planned course, beyond what the plan does."""
            departures = (plan.states[:, None] + self._swings)[..., self._seen]
            return np.asarray(self._usual + departures @ self._law().mT - best)

        features = self._means + self._swings
        slopes = misses() @ within_bounds(self.curvature, freedom)
        if not has_time:
            [step] = self._steps(features + plan.states[:, None], slopes, freedom, ridge)
            yield replace(step, promise=max(step.promise, plan.promise))
        else:
            feedback, course = self._steps(features, slopes, freedom, ridge)
            yield feedback
            yield replace(course, schedule=-misses().mean(axis=1), promise=plan.promise)
